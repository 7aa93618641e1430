"""Lattice-free training: its chunks, its network, and whole runs."""

import pytest
from curves import EVERY_STEP, loss_left

QUICK = ["experiment=words_margin", "rivals.graph=phones", "augment.speeds=[]", "tuning.scales=[]"]
QUICK += ["tuning.penalties=[]", "em.flat_start_iterations=9", "em.iterations=2"]
QUICK += ["rivals.chunk=0.5", "rivals.batch_size=8", EVERY_STEP]
NETWORK = ["model.encoder.channels=16", "++model.encoder.stride=3", "model.states_per_label=1"]
NETWORK += ["model.encoder.dilations=[1,1]", "solver.lr=0.01"]
CRITERION_ALONE = ["frame_loss.epochs=0", "frame_loss.weight=0"]


def test_a_network_learns_after_an_epoch_of_frame_loss(train, lexicon):
    schedule = ["frame_loss.epochs=1", "trainer.max_epochs=4"]
    assert train(f"data.lexicon={lexicon}", *QUICK, *NETWORK, *schedule)["test/wer"] < 15


def test_a_network_learns_from_the_phone_ngram_alone(train, lexicon, tmp_path):
    """It starts from random weights, which get over 80% of the words wrong."""
    settings = [*QUICK, *NETWORK, *CRITERION_ALONE, "trainer.max_epochs=5"]
    metrics = train(f"data.lexicon={lexicon}", *settings)
    assert (metrics["dev/wer"] + metrics["test/wer"]) / 2 < 15
    assert loss_left(tmp_path / "run") < 0.25


@pytest.mark.parametrize("rivals", ["phones", "words"])
def test_gaussians_widen_their_margin(train, lexicon, tmp_path, rivals):
    settings = [*QUICK, *CRITERION_ALONE, "model=words_gaussian", "criterion=hinge"]
    settings += [f"rivals.graph={rivals}", "solver.lr=0.01", "trainer.max_epochs=3"]
    settings += ["augment.time_masks=0", "augment.feature_masks=0", "augment.offset=0"]
    metrics = train(f"data.lexicon={lexicon}", *settings)
    assert metrics["test/wer"] < 15
    assert loss_left(tmp_path / "run") < 0.8
