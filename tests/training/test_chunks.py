"""Lattice-free training: its chunks, its network, and whole runs."""

import pytest

QUICK = ["experiment=words_margin", "rivals.graph=phones", "augment.speeds=[]", "tuning.scales=[]"]
QUICK += ["tuning.penalties=[]", "em.flat_start_iterations=9", "em.iterations=2"]
QUICK += ["rivals.chunk=0.5", "rivals.batch_size=8", "trainer.log_every_n_steps=2"]
NETWORK = ["model.encoder.channels=16", "++model.encoder.stride=3", "model.states_per_label=1"]
NETWORK += ["model.encoder.dilations=[1,1]", "frame_loss.epochs=1", "solver.lr=0.01"]
GAUSSIANS = ["model=words_gaussian", "frame_loss.epochs=0", "trainer.max_epochs=1"]


@pytest.mark.parametrize(
    "overrides",
    [[*NETWORK, "trainer.max_epochs=4"], [*GAUSSIANS, "criterion=hinge"]],
    ids=["network", "gaussians"],
)
def test_a_model_learns_against_a_phone_ngram(train, lexicon, overrides):
    metrics = train(f"data.lexicon={lexicon}", *QUICK, *overrides)
    assert metrics["test/wer"] < 15
