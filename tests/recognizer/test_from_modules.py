import functools
import json
import sys

import pytest
import pytorch_lightning as pl
import soundfile
import torch
from own_networks import Energies, Lstm, Mixed
from torch import nn

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.features import LogMel, Mfcc
from ssvm_torch.lightning import CmlModule, SpeechDataModule
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.scorers import GaussianDurations, SegmentScorer, Tdnn

AUDIO = "test/test_speaker0/u0.wav"
LABELS = ["a", "b", "c"]


def frame_labels(model, result, count):
    times = (torch.arange(count) + 0.5) * model.frame_shift
    places = torch.searchsorted(torch.tensor([x.end for x in result.phones[:-1]]), times)
    return [model.labels.index(result.phones[i].label) for i in places]


def test_a_plain_lightning_run_becomes_a_model_for_every_command(corpus, command, tmp_path):
    data = SpeechDataModule(corpus, Mfcc(), batch_size=4)
    network, layer = Lstm(data.input_size, data.num_labels), ssvm.ChainLayer(data.num_labels)
    module = CmlModule(network, layer, optimizer=functools.partial(torch.optim.Adam, lr=0.03))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=3, accelerator="cpu", **quiet)
    trainer.fit(module, data)
    Recognizer.from_modules(Mfcc(), network, layer, data.labels).save(tmp_path / "model")
    assert network.training
    model, paths = ssvm.load(tmp_path / "model", trusted=True), trainer.predict(module, data)
    for utterance, row in zip(data.corpus["test"], paths[0].labels, strict=True):
        wanted = row[row >= 0].tolist()
        assert frame_labels(model, model.transcribe(utterance.audio), len(wanted)) == wanted
    printed = command("eval", tmp_path / "model", corpus, "--json", "--trusted")
    assert json.loads(printed.out)["per"] < 10
    assert "own_networks.Lstm" in command("eval", tmp_path / "model", corpus, status=1).err
    by_front_end = Recognizer.from_modules(data.front_end, network, layer, list(data.labels))
    assert torch.equal(by_front_end.normalize.mean, data.normalize.mean)
    further = [f"init_from={tmp_path / 'model'}", "trusted=true", "trainer.max_epochs=1"]
    command("train", f"data.root={corpus}", f"run_dir={tmp_path / 'run'}", *further)
    assert json.loads((tmp_path / "run/metrics.json").read_text())["test/per"] < 10


def sequential():
    activation = nn.ReLU()
    return nn.Sequential(nn.Linear(39, 8), activation, nn.Linear(8, 8), activation, nn.Linear(8, 3))


def tagger():
    return ssvm.ChainLayer(3, allowed=torch.ones(3, 3).triu() > 0, allowed_end=[False, False, True])


CASES = {
    "built in": lambda: (LogMel(13, deltas=2), Tdnn(39, 3, 8, dilations=(1, 3)), tagger()),
    "segments": lambda: (
        Mfcc(subtract_mean=False),
        SegmentScorer(39, 3),
        ssvm.SemiMarkovLayer(3, 7, durations=GaussianDurations(3, 7)),
    ),
    "torch's": lambda: (Mfcc(), sequential().double(), ssvm.SemiMarkovLayer(3, 5)),
    "own": lambda: (Energies(), Mixed(39, 3), ssvm.ChainLayer(3)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_saved_model_scores_as_its_modules_do(case, corpus, tmp_path):
    front_end, scorer, layer = CASES[case]()
    with torch.no_grad():
        for x in [*scorer.parameters(), *layer.parameters()]:
            x += 0.1 * torch.randn_like(x)
    Recognizer.from_modules(front_end, scorer, layer, LABELS, False).save(tmp_path / "model")
    model = ssvm.load(tmp_path / "model", trusted=case in ("torch's", "own"))
    samples = torch.from_numpy(soundfile.read(corpus / AUDIO, dtype="float32")[0][:16000])
    wanted = CmlModule(scorer.float(), layer).eval()(front_end(samples)[None])
    found = model.space(model(model.front_end(samples)[None]), torch.tensor([100]))
    torch.testing.assert_close(found.log_partition(), wanted.log_partition())
    best = wanted.viterbi().labels[0].tolist()
    assert frame_labels(model, model.transcribe(samples), len(best)) == best


def test_attributes_are_never_restored_without_trust(tmp_path):
    Recognizer.from_modules(Mfcc(), sequential(), ssvm.ChainLayer(3), LABELS).save(tmp_path / "m")
    config = json.loads((path := tmp_path / "m/config.json").read_text())
    config["model"]["scorer"]["_target_"] = "ssvm_torch.scorers.Tdnn"
    path.write_text(json.dumps(config))
    with pytest.raises(InputError, match="stored as its attributes.*--trusted"):
        ssvm.load(tmp_path / "m")


def test_what_could_go_wrong_later_is_warned_of(caplog, monkeypatch):
    local = type("Local", (nn.Linear,), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "Local", local, raising=False)
    model = Recognizer.from_modules(Mfcc(), local(39, 3), ssvm.ChainLayer(3), ["a", " ", "b"])
    assert model.labels == ["a", "|", "b"]
    assert "not normalised" in caplog.text and "Local is defined in this program" in caplog.text


def test_a_class_that_is_in_no_module_serves_the_program_that_defined_it(tmp_path, caplog):
    cell = {"__name__": "a_notebook", "nn": nn}
    exec("class Cell(nn.Linear): pass", cell)
    scorer = cell["Cell"](39, 3)
    Recognizer.from_modules(Mfcc(), scorer, ssvm.ChainLayer(3), LABELS, False).save(tmp_path / "m")
    assert "Cell is defined in this program" in caplog.text
    assert torch.equal(ssvm.load(tmp_path / "m", trusted=True).scorer.weight, scorer.weight)


def changed(module, **attributes):
    vars(module).update(attributes)
    return module


@pytest.mark.parametrize(
    ("replaced", "message"),
    [
        ({"labels": ["a", "b"]}, "labels has 2 names, but the layer 3"),
        ({"labels": ["a", "b", "a"]}, "labels has 'a' twice"),
        ({"labels": ["a", "b c", "d"]}, "without spaces"),
        ({"layer": torch.nn.Identity()}, "layer must be a ChainLayer, a SemiMarkovLayer or a Ctc"),
        ({"layer": ssvm.CtcLayer(blank=99)}, "names, but the blank is 99"),
        ({"scorer": torch.tanh}, "scorer must be a torch.nn.Module"),
        ({"scorer": nn.Linear(39, 4)}, r"returned float32 \[2, 240, 4\], not \[2, 240, 3\]"),
        ({"scorer": Tdnn(13, 3)}, "scorer does not fit"),
        ({"scorer": changed(nn.Linear(39, 3), f=lambda x: x)}, "scorer.f: .* cannot be imported"),
        ({"scorer": changed(nn.Linear(39, 3), f=[torch.ones(1)])}, "scorer.f: .* Make it a buffer"),
        ({"front_end": changed(Mfcc(), subtract_mean=False)}, "front_end gives other results"),
        ({"normalize": True}, "normalize must be"),
    ],
)
def test_what_cannot_be_saved_is_named(replaced, message):
    given = {"front_end": Mfcc(), "scorer": nn.Linear(39, 3), "layer": ssvm.ChainLayer(3)}
    with pytest.raises(InputError, match=message):
        Recognizer.from_modules(**given | {"labels": LABELS, "normalize": False} | replaced)
