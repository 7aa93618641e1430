"""Every experiment on a pretend GPU, with a kill and a resume."""

import numpy as np
import pretend_gpu
import pytest
import torch
from places import ROOT
from pretend_gpu import GPU
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch import features
from ssvm_torch.corpora import read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.ops import cuda, native
from ssvm_torch.training.modules.validation import RecognizerModule

QUICK = ["em.iterations=1", "em.flat_start_iterations=2", "frame_loss.epochs=0"]
QUICK += ["trainer.max_epochs=2", "trainer.log_every_n_steps=2", "trainer.checkpoint_steps=1"]
QUICK += ["trainer.precision=32-true", "tuning.scales=[]", "tuning.penalties=[]"]
NETWORK = ["model.encoder.channels=8"]
WORDS = ["data.lexicon={lexicon}", "augment.speeds=[]"]
POINTS = ["data.root={points}"]
PRETRAINED = ["model.encoder.name={wav2vec2}"]
CTC = ["model.scorer.channels=8", "model.beam=1"]
EXPERIMENTS = {
    "aligner": NETWORK,
    "crammer_lee": ["model.encoder.context=1"],
    "ctc": [*PRETRAINED, *CTC],
    "ctc_adapt": ["init_from={wav2vec2}"],
    "ctc_discriminative": [*PRETRAINED, *CTC],
    "ctc_scratch": CTC,
    "gaussian_hmm": ["model.scorer.components=2"],
    "keshet_phones": ["model.max_duration=10", "model.scorer.budget=50"],
    "ocr_letters": [*POINTS, "solver.steps_per_epoch=2", "data.test_speakers=[]"],
    "segmental": [*NETWORK, "model.max_duration=10"],
    "sha_saul": ["model.scorer.components=2"],
    "sha_saul_mnist": [*POINTS, "model.encoder.size=3", "solver.root_steps=2"],
    "tdnn": [*NETWORK, "solver.average_from=0.2"],
    "wav2vec2": ["features.name={wav2vec2}", "features.layers=2"],
    "wav2vec2_end_to_end": [*PRETRAINED, "model.encoder.layers=2"],
    "words_gmm_margin": WORDS,
    "words_margin": [*WORDS, *NETWORK, "features.num_coefficients=6"],
    "words_margin_small": [*WORDS, *NETWORK],
}
# These have no epochs, or a second pass, which `ssvm train` keeps on the CPU.
ON_THE_CPU = {"words_aligner", "words_gmm", "words_triphone", "keshet_aligner"}
ON_THE_CPU |= {"keshet_words", "zhang_digits", "zhang_lattices", "zhang_words"}


class Killed(BaseException):
    pass


@pytest.fixture
def points(tmp_path):
    random = np.random.default_rng(0)
    labels = random.integers(3, size=100)
    features = random.standard_normal((100, 6)) + np.eye(3, 6)[labels]
    np.savez(tmp_path / "points.npz", X=features, y=labels, lengths=np.full(50, 2))
    return tmp_path / "points.npz"


def test_no_experiment_is_left_out():
    assert {x.stem for x in ROOT.glob("configs/experiment/*")} == EXPERIMENTS.keys() | ON_THE_CPU


@pytest.mark.parametrize(
    ("experiment", "kernels"), [*((x, True) for x in EXPERIMENTS), ("words_margin", False)]
)
@pytest.mark.filterwarnings("ignore:ssvm_torch copies")
def test_a_run_breaks_no_rule_of_cuda(
    train, lexicon, wav2vec2, points, monkeypatch, experiment, kernels
):
    own = [
        x.format(lexicon=lexicon, wav2vec2=wav2vec2, points=points) for x in EXPERIMENTS[experiment]
    ]
    begin, kills = RecognizerModule.on_train_batch_start, ["one"]

    def step(module, batch, index):
        begin(module, batch, index)
        within = index > 0 or module.trainer.num_training_batches == 1
        if kills and module.current_epoch == 1 and within:
            kills.clear()
            raise Killed

    monkeypatch.setattr(RecognizerModule, "on_train_batch_start", step)
    settings = [f"experiment={experiment}", *QUICK, "data.batch_size=8", *own, "resume=true"]
    with pretend_gpu.installed(kernels) as gpu:
        with pytest.raises(Killed):
            train(*settings)
        train(*settings)
    assert not gpu.faults
    assert (gpu.searches > 0) == kernels
    averaging = sum(n for line, n in gpu.copies.items() if "weight_averaging" in line)
    assert averaging == 0


@pytest.mark.parametrize(
    ("fault", "call"),
    [
        ("add across devices", lambda x: x + torch.ones(2)),
        ("numpy", lambda x: x.numpy()),
        ("an index of the GPU", lambda x: torch.ones(2)[x.long()]),
        ("add_ into a number of the CPU", lambda x: torch.zeros(()).add_(x[0])),
        (
            "rand with the CPU's generator",
            lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
        ),
    ],
)
def test_the_pretend_gpu_notices(fault, call):
    with pretend_gpu.installed() as gpu, gpu:
        x = torch.zeros(2).to(GPU) * torch.tensor(2.0)
        assert x.is_cuda and x.cpu().is_cpu and not gpu.faults
        call(x)
    assert [x.startswith(fault) for x in gpu.faults] == [True]


@pytest.mark.parametrize("kind", ["Mfcc", "LogMel", "HubFrontEnd", "Pretrained"])
def test_features_are_computed_on_the_gpu(corpus, wav2vec2, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)  # the pretence is one thread's
    name = [str(wav2vec2)] if kind in ("HubFrontEnd", "Pretrained") else []
    front_end, utterances = getattr(features, kind)(*name), read_corpus(corpus)["test"][:2]
    with pretend_gpu.installed() as gpu, gpu:
        cached = CachedFeatures(utterances, front_end, None, tmp_path, device=GPU)
    assert not gpu.faults and not any(map(pretend_gpu.is_on_gpu, front_end.state_dict().values()))
    assert sum(gpu.copies.values()) >= 2 * len(utterances)
    assert_close(cached[1], front_end.read(utterances[1].source)[0])


def test_without_kernels_a_graph_gets_only_the_gradients_that_it_needs(monkeypatch):
    """Those of its weights would take the CPU's search off its quickest way."""
    asked, kernel = [], native.kernel

    def noting(search):
        return lambda *x: asked.append(set(x[4])) or kernel(search)(*x)

    monkeypatch.setattr(native, "kernel", noting)
    arcs, emissions = torch.tensor([[0, 0, 0], [0, 0, 1]]), torch.randn(2, 5, 2, requires_grad=True)
    cuda.warn_of_copies.cache_clear()
    with pretend_gpu.installed(kernels=False) as gpu, gpu, pytest.warns(match="on the CPU"):
        scores = [x.to(GPU) for x in (emissions, arcs, torch.zeros(2))]
        total = ssvm.Graph(*scores, end=scores[2][:1]).log_partition()
        assert total.is_cuda
    total.sum().backward()
    assert asked == [{"emissions"}] and not gpu.faults
    assert_close(emissions.grad, emissions.softmax(2))
