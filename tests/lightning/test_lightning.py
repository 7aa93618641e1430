"""The public Lightning modules, under a plain Trainer."""

import copy
import csv
import subprocess
import sys
from functools import partial

import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import MixedPrecision
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, SubsetRandomSampler

import ssvm_torch as ssvm
from ssvm_torch.features import Mfcc
from ssvm_torch.lightning import (
    CmlModule,
    HingeModule,
    SoftmaxMarginModule,
    SolverModule,
    SpeechDataModule,
    StructuredModule,
    collate,
)
from ssvm_torch.scorers import Linear, SegmentScorer
from ssvm_torch.solvers import NSlack, OneSlack, PassiveAggressive, Pegasos, Problem

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|logging interval|LeafSpec|val_dataloader)"
)
FAST = partial(torch.optim.Adam, lr=0.1)
SGD = partial(torch.optim.SGD, lr=0.1)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def examples(count=12, noise=0.3):
    """Runs of two or four frames, and no label twice in a row."""
    pairs = []
    for i in range(count):
        runs = torch.randint(1, 3, (2 + i % 3,)).cumsum(0) % 3
        labels = runs.repeat_interleave(2 * torch.randint(1, 3, runs.shape))
        pairs.append((torch.eye(3)[labels] + noise * torch.randn(len(labels), 3), labels))
    return pairs


def loader(pairs, batch_size=4, **options):
    return DataLoader(pairs, batch_size, collate_fn=collate, **options)


@pytest.mark.parametrize("layer", [ssvm.ChainLayer, partial(ssvm.SemiMarkovLayer, max_duration=3)])
@pytest.mark.parametrize(
    "make, loss",
    [
        (partial(HingeModule, margin=0.7), partial(ssvm.hinge_loss, margin=0.7)),
        (partial(SoftmaxMarginModule, margin=2), partial(ssvm.softmax_margin_loss, margin=2)),
        (CmlModule, ssvm.cml_loss),
        (partial(CmlModule, reduction="sum"), partial(ssvm.cml_loss, reduction="sum")),
        (partial(StructuredModule, criterion=ssvm.mbr_loss), ssvm.mbr_loss),
    ],
)
def test_fitting_equals_a_loop_written_by_hand(make, loss, layer):
    batches, module = loader(examples()), make(nn.Linear(3, 3), layer(3), optimizer=SGD)
    twin = copy.deepcopy(module)
    trainer(max_epochs=2).fit(module, batches)
    optimizer = SGD(twin.parameters())
    for inputs, lengths, labels in [*batches, *batches]:
        optimizer.zero_grad()
        loss(twin.layer.space(twin.scorer(inputs), lengths), labels).backward()
        optimizer.step()
    torch.testing.assert_close(module.state_dict(), twin.state_dict())


def test_the_logged_figures_are_those_of_the_whole_set(tmp_path):
    pairs, module = examples(7, noise=1), CmlModule(nn.Linear(3, 3), ssvm.ChainLayer(3))
    pairs[0][1][:3] = -1
    runner = trainer(max_epochs=1, logger=CSVLogger(tmp_path, version=0), log_every_n_steps=1)
    runner.fit(module, loader(pairs), loader(pairs, 3))
    inputs, lengths, labels = collate(pairs)
    space = module(inputs, lengths)
    error = 100 * (space.viterbi().labels != labels)[labels >= 0].float().mean().item()
    wanted = {"loss": ssvm.cml_loss(space, labels).item(), "error": error}
    with open(tmp_path / "lightning_logs/version_0/metrics.csv") as file:
        logged = {k: float(x) for row in csv.DictReader(file) for k, x in row.items() if x}
    assert logged["train/loss"] > 0 and error > 0
    tested = runner.test(module, loader(pairs, 2), verbose=False)[0]
    both = runner.validate(module, [loader(pairs[:1]), loader(pairs, 5)], verbose=False)[1]
    for name, value in wanted.items():
        found = logged[f"val/{name}"], tested[f"test/{name}"], both[f"val/{name}/dataloader_idx_1"]
        assert found == pytest.approx([value] * 3, rel=1e-5)


def test_a_transcript_is_measured_by_edits():
    module = CmlModule(nn.Identity(), ssvm.ChainLayer(3))
    said = [([0, 0, 1, 2], [0, 2]), ([1, 1, 1], [1, 1]), ([2, 2], [0])]
    pairs = [(torch.eye(3)[x], ssvm.Transcript(torch.tensor(y))) for x, y in said]
    result = trainer().validate(module, loader(pairs), verbose=False)[0]
    assert result["val/error"] == 100 * (1 + 0 + 1) / (2 + 1 + 1)


def test_predicting_and_reloading(tmp_path):
    pairs, runner = examples(), trainer(max_epochs=8)
    module = HingeModule(nn.Linear(3, 3), ssvm.ChainLayer(3), margin=0.25, optimizer=FAST)
    runner.fit(module, loader(pairs))
    runner.save_checkpoint(tmp_path / "x.ckpt")
    again = HingeModule.load_from_checkpoint(
        tmp_path / "x.ckpt", scorer=nn.Linear(3, 3), layer=ssvm.ChainLayer(3)
    )
    assert again.criterion.keywords["margin"] == 0.25
    parts = {"scorer": nn.Linear(3, 3), "layer": ssvm.ChainLayer(3)}
    other = CmlModule.load_from_checkpoint(tmp_path / "x.ckpt", **parts)
    torch.testing.assert_close(other.state_dict(), module.state_dict())
    (path,) = trainer().predict(again, loader([x for x, _ in pairs], 12))
    (first,) = runner.predict(module, loader(pairs, 12))
    assert isinstance(path, ssvm.Path) and torch.equal(path.score, first.score)
    assert (path.labels != collate(pairs)[2]).sum() <= 2


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true", "scaled"])
@pytest.mark.parametrize(
    "make", [partial(SoftmaxMarginModule, optimizer=FAST), partial(SolverModule, steps_per_epoch=5)]
)
def test_every_precision_learns_from_a_segmentation(precision, make):
    options = {"precision": precision}
    if precision == "scaled":
        options = {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 8.0))}
    pairs = [(x, ssvm.Segmentation(y, y.diff(prepend=y[:1] + 1) != 0)) for x, y in examples()]
    module, runner = (
        make(Linear(3, 3), ssvm.SemiMarkovLayer(3, 4)),
        trainer(max_epochs=9, **options),
    )
    if make.func is SolverModule and precision == "bf16-true":
        with pytest.raises(ValueError, match="float32 or float64"):
            runner.fit(module, loader(pairs))
        return
    runner.fit(module, loader(pairs), loader(pairs))
    assert runner.callback_metrics["val/error"] < 5


@pytest.mark.parametrize(
    "scheduler, rate",
    [
        (partial(lr_scheduler.StepLR, step_size=1, gamma=0.5), 0.1 / 4),
        (lambda x: {"scheduler": lr_scheduler.ExponentialLR(x, 0.5), "interval": "step"}, 0.1 / 64),
        (partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.999), 0.01),
        (partial(lr_scheduler.CyclicLR, base_lr=0, max_lr=1, step_size_up=10), 0.6),
    ],
)
def test_schedulers_advance_at_their_own_pace(scheduler, rate):
    module = CmlModule(Linear(3, 3), ssvm.ChainLayer(3), optimizer=SGD, scheduler=scheduler)
    runner = trainer(max_epochs=2)
    runner.fit(module, loader(examples()), loader(examples()))
    assert runner.optimizers[0].param_groups[0]["lr"] == pytest.approx(rate)


class Packed(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.seen = Linear(3, 3), []

    def forward(self, x, lengths):
        self.seen.append(lengths.tolist())
        return self.linear(x)


class Halving(nn.Module):
    def __init__(self, tells):
        super().__init__()
        self.linear, self.tells = Linear(3, 3), tells

    def forward(self, x, lengths):
        scores = self.linear(x[:, ::2])
        return (scores, lengths // 2) if self.tells else scores


def test_a_scorer_gets_its_lengths_and_pegasos_learns():
    batches, scorer = loader(examples()), Packed()
    module = HingeModule(scorer, ssvm.ChainLayer(3), optimizer=partial(Pegasos, lr=0.1))
    runner = trainer(max_epochs=6, num_sanity_val_steps=0)
    runner.fit(module, batches, batches)
    assert scorer.seen[:6] == [x[1].tolist() for x in batches] * 2
    assert runner.callback_metrics["val/error"] < 5


@pytest.mark.parametrize("tells", [False, True])
def test_a_scorer_may_halve_the_frame_rate(tells):
    pairs = examples(noise=0.1)
    module = CmlModule(Halving(tells), ssvm.ChainLayer(3), optimizer=FAST)
    trainer(max_epochs=5).fit(module, loader(pairs))
    inputs, lengths, labels = collate(pairs)
    assert torch.equal(module(inputs, lengths).viterbi().labels, labels[:, ::2])


def test_a_scorer_may_mask_positions():
    class Words(nn.Module):
        def forward(self, inputs):
            return inputs["scores"], inputs["first"]

    pieces = {"scores": torch.eye(3)[[0, 1, 2, 2]], "first": torch.tensor([1, 0, 1, 1]).bool()}
    module, batches = CmlModule(Words(), ssvm.ChainLayer(3)), loader([(pieces, [0, -100, 2, 1])])
    result = trainer().validate(module, batches, verbose=False)[0]
    loss = nn.functional.cross_entropy(pieces["scores"], torch.tensor([0, -100, 2, 1])).item()
    assert result == pytest.approx({"val/loss": 3 * loss, "val/error": 100 / 3})
    assert trainer().predict(module, batches)[0].labels.tolist() == [[0, -1, 2, 2]]


def test_a_segment_scorer_gives_its_edges_to_the_layer():
    module = CmlModule(SegmentScorer(3, 3), ssvm.SemiMarkovLayer(3, 4), optimizer=FAST)
    trainer(max_epochs=1).fit(module, loader(examples()))
    assert module.scorer.linear.weight.abs().amin(1).all()


def test_a_loss_that_no_trainable_weight_meets_moves_nothing(caplog):
    scorer = nn.Linear(3, 3).requires_grad_(False)
    module = StructuredModule(scorer, ssvm.ChainLayer(3), ssvm.frame_margin_loss)
    trainer(max_epochs=1).fit(module, loader(examples()))
    assert not module.layer.transitions.any()
    assert caplog.text.count("no trainable weight") == 1


@pytest.mark.parametrize("solver", [OneSlack, NSlack, PassiveAggressive])
def test_a_solver_module_equals_the_solver_itself(solver):
    pairs, make = examples(noise=0.8), partial(solver, C=0.3)
    module = SolverModule(Linear(3, 3), ssvm.ChainLayer(3), make, margin=0.5, steps_per_epoch=2)
    twin = nn.ModuleDict({"scorer": Linear(3, 3), "layer": ssvm.ChainLayer(3)})
    runner = trainer(max_epochs=2)
    runner.fit(module, loader(pairs, sampler=SubsetRandomSampler(range(2, 10))), loader(pairs))

    def score(indices):
        inputs, lengths, labels = collate([pairs[i + 2] for i in indices])
        return twin.layer.space(twin.scorer(inputs), lengths), labels

    direct = make(Problem(twin, score, 8, batches=[range(4), range(4, 8)], margin=0.5))
    report = [direct.step() for _ in range(4)][-1]
    torch.testing.assert_close(module.state_dict(), twin.state_dict())
    for name, value in report.items():
        assert runner.callback_metrics[f"train/{name}"].item() == pytest.approx(value)


def test_a_solver_resumes_and_stops_when_it_is_done(tmp_path):
    batches = loader(examples(noise=0.8))
    whole, first, second = (
        SolverModule(Linear(3, 3), ssvm.ChainLayer(3), partial(OneSlack, C=0.1)) for _ in range(3)
    )
    trainer(max_epochs=500).fit(whole, batches)
    (runner := trainer(max_epochs=3)).fit(first, batches)
    runner.save_checkpoint(tmp_path / "x.ckpt")
    trainer(max_epochs=500).fit(second, batches, ckpt_path=tmp_path / "x.ckpt")
    assert whole.solver.done and 3 < whole.solver.steps == second.solver.steps < 500
    torch.testing.assert_close(second.state_dict(), whole.state_dict())


DDP = """
import sys, torch, ssvm_torch as ssvm
from test_lightning import *
torch.manual_seed(0)
pairs, devices, found = examples(8, noise=0.8), int(sys.argv[1]), []
for make in (partial(SoftmaxMarginModule, optimizer=SGD), SolverModule):
    module = make(Linear(3, 3), ssvm.SemiMarkovLayer(3, 4))
    runner = trainer(max_epochs=3, devices=devices, strategy="ddp" if devices > 1 else "auto")
    runner.fit(module, loader(pairs, 8 // devices), loader(pairs, 3))
    found.append([module.state_dict(), runner.callback_metrics["val/error"]])
if runner.is_global_zero:
    torch.save(found, sys.argv[2])
"""


def test_two_processes_equal_one(tmp_path, monkeypatch, request):
    (script := tmp_path / "script.py").write_text(DDP)
    monkeypatch.setenv("PYTHONPATH", str(request.path.parent), prepend=":")
    monkeypatch.syspath_prepend(request.path.parent)
    subprocess.run([sys.executable, script, "2", tmp_path / "2.pt"], check=True, timeout=300)
    monkeypatch.setattr(sys, "argv", ["", "1", str(tmp_path / "1.pt")])
    exec(DDP, {})
    found = [torch.load(tmp_path / f"{n}.pt") for n in (1, 2)]
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


def test_it_imports_neither_hydra_nor_a_recogniser():
    code = "import sys, ssvm_torch.lightning; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "ssvm_torch.lightning" in loaded.split()
    assert not {"hydra", "ssvm_torch.recognizer", "ssvm_torch.training"} & set(loaded.split())


def test_collate_pads_every_kind_of_reference():
    x = [torch.ones(3, 2), torch.ones(2, 2).numpy()]
    transcripts = ssvm.Transcript(torch.tensor([[4, 5, 0]]), [2], True), ssvm.Transcript([7])
    inputs, lengths, text = collate(list(zip(x, transcripts, strict=True)))
    assert inputs[:, :, 0].tolist() == [[1, 1, 1], [1, 1, 0]] and lengths.tolist() == [3, 2]
    assert text.labels.tolist() == [[4, 5], [7, 0]] and text.lengths.tolist() == [2, 1]
    assert text.split.tolist() == [[True, True], [False, False]]
    small = [({"ids": y}, torch.ones(len(y), dtype=torch.uint8)) for y in x]
    inputs, _, labels = collate(small)
    assert inputs["ids"].shape == (2, 3, 2) and labels.tolist() == [[1, 1, 1], [1, 1, -1]]


@pytest.mark.parametrize(
    "act, message",
    [
        (lambda: collate([(torch.ones(3, 2), [0, 1])]), r"examples\[0\] has 3 frames"),
        (lambda: HingeModule(Linear(3, 3), nn.Identity()), "layer must have a method space"),
        (lambda: HingeModule(Linear(3, 3), ssvm.ChainLayer(3), margin=-1), "margin"),
        (lambda: CmlModule(Linear(3, 3), ssvm.ChainLayer(3), margin=1), "argument 'margin'"),
        (lambda: fit(Linear(3, 3), optimizer=SGD([torch.ones(1)])), "optimizer must be a function"),
        (lambda: fit(Linear(3, 3), DataLoader(examples(1))), "collate_fn"),
        (lambda: fit(nn.LSTM(3, 3, batch_first=True)), "scorer must return scores"),
        (lambda: fit(Linear(3, 3), allowed=torch.eye(3).bool()), "batch 0, sequence 0: .* no path"),
    ],
)
def test_mistakes_are_named(act, message):
    with pytest.raises((TypeError, ValueError), match=message):
        act()


def fit(scorer, batches=None, allowed=None, **options):
    module = CmlModule(scorer, ssvm.ChainLayer(3, allowed=allowed), **options)
    trainer(max_epochs=1).fit(module, batches or loader(examples()))


@pytest.mark.parametrize("reference", ["frames", "transcript"])
def test_a_speech_corpus_gives_its_labels_at_their_times(corpus, reference):
    data = SpeechDataModule(corpus, Mfcc(), batch_size=4, reference=reference)
    _, lengths, found = next(iter(data.test_dataloader()))
    utterance = data.corpus["test"][0]
    assert lengths[0] == round(100 * utterance.duration)
    if reference == "transcript":
        labels = found.labels[0, : found.lengths[0]]
    else:
        labels = [found[0, int(50 * (x.start + x.end))] for x in utterance.intervals]
    assert tuple(data.labels[i] for i in labels) == utterance.labels
    frames = torch.cat([x for x, _ in data.train_dataloader().dataset])
    assert frames.mean(0).abs().max() < 1e-3 and (frames.std(0) - 1).abs().max() < 1e-2


def test_a_speech_corpus_trains_tests_and_predicts(corpus):
    data, runner = SpeechDataModule(corpus, Mfcc(), batch_size=4), trainer(max_epochs=3)
    size = data.num_labels
    module = CmlModule(Linear(data.input_size, size), ssvm.ChainLayer(size), optimizer=FAST)
    runner.fit(module, data)
    assert runner.test(module, data, verbose=False)[0]["test/error"] < 10
    assert sum(len(x.labels) for x in runner.predict(module, data)) == len(data.corpus["test"])
    letters = SpeechDataModule(corpus, Mfcc(), units="letters")
    spelt = next(iter(letters.test_dataloader().dataset))[1].labels
    assert "".join(letters.labels[i] for i in spelt) == data.corpus["test"][0].text.casefold()
