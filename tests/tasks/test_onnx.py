"""Exports that onnxruntime runs, at other sizes than those they were made with."""

import json

import hub_models
import kaldi_native_fbank
import numpy as np
import onnx
import onnxruntime
import pytest
import soundfile
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.compat import CRF
from ssvm_torch.errors import InputError
from ssvm_torch.features import LogMel, Mfcc
from ssvm_torch.recognizer import Recognizer

pytestmark = pytest.mark.filterwarnings("ignore")


def run(path, **inputs):
    outputs = onnxruntime.InferenceSession(path).run(
        None, {k: x.numpy() for k, x in inputs.items()}
    )
    return list(map(torch.from_numpy, outputs))


def is_standard(graph):
    inner = (x.g for node in graph.node for x in node.attribute if x.HasField("g"))
    return all(not node.domain for node in graph.node) and all(map(is_standard, inner))


def check_export(model, folder, tolerance=1e-3):
    ssvm.export(model, folder, format="onnx")
    name = json.loads((folder / "model.json").read_text("utf-8"))["input"]
    recordings = [torch.randn(n) * torch.linspace(0, 0.1, n) for n in (9000, 30011, 1700, 16000)]
    features = [model.front_end(x) for x in recordings]
    rows = recordings if name == "samples" else features
    batch = {name: pad_sequence(rows, True, 7.0), "lengths": torch.tensor(list(map(len, rows)))}
    scores, lengths = run(folder / "model.onnx", **batch)
    for x, found, length in zip(features, scores, lengths, strict=True):
        wanted = model.acoustic.unadapted_scores(model.acoustic.encode(x[None]))[0][0]
        assert_close(found[:length], wanted.detach(), atol=tolerance, rtol=1e-4)
    onnx.checker.check_model(folder / "model.onnx", full_check=True)
    assert is_standard(onnx.load(folder / "model.onnx").graph)


@pytest.mark.parametrize("name", ["ctc_run", "word_run", "network_run", "phone_run"])
def test_export_of_a_trained_model(name, request, tmp_path):
    check_export(ssvm.load(request.getfixturevalue(name)), tmp_path / "out", 0.02)


@pytest.mark.parametrize("kind", ["wav2vec2", "xls-r", "adapter", "wavlm", "w2v-bert"])
def test_export_of_a_pretrained_model(kind, tmp_path):
    check_export(ssvm.load(hub_models.write_ctc_model(tmp_path / "in", kind)), tmp_path / "out")
    tokens = (tmp_path / "out/tokens.txt").read_text("utf-8").splitlines()
    assert tokens == [f"{x} {i}" for i, x in enumerate(hub_models.LETTERS)]


def test_export_of_a_head_on_whisper(train, tmp_path):
    whisper = hub_models.write_whisper(tmp_path / "whisper")
    small = ["model.scorer.channels=8", "model.encoder.bfloat16=false", "trainer.max_epochs=1"]
    train("experiment=ctc", f"model.encoder.name={whisper}", "model.beam=1", *small)
    check_export(ssvm.load(tmp_path / "run"), tmp_path / "out")


class Own(torch.nn.Module):
    def __init__(self, size, fixed=False):
        super().__init__()
        self.convolution, self.fixed = torch.nn.Conv1d(size, 3, 3, 2, 1), fixed

    def forward(self, x, lengths):
        scores = self.convolution(x.mT).mT
        return scores * 2 if self.fixed and x.shape[1] > 100 else scores


def own_model(front_end, **options):
    network, layer = Own(front_end.output_size, **options), ssvm.CtcLayer()
    return Recognizer.from_modules(front_end, network, layer, ["-", "a", " "], normalize=False)


@pytest.mark.parametrize("front_end", [LogMel(30), Mfcc(deltas=0, sample_rate=8000)], ids=repr)
def test_export_describes_its_front_end(front_end, corpus, tmp_path):
    check_export(own_model(front_end), tmp_path / "out")
    told = json.loads((tmp_path / "out/model.json").read_text("utf-8"))["front_end"]
    kind = {"kaldi_fbank": "Fbank", "kaldi_mfcc": "Mfcc"}[told["type"]]
    options = getattr(kaldi_native_fbank, f"{kind}Options")()
    for key in ("frame_shift_ms", "frame_length_ms", "snip_edges", "dither"):
        setattr(options.frame_opts, key, told[key])
    options.frame_opts.samp_freq, options.use_energy = told["sample_rate"], told["use_energy"]
    options.mel_opts.num_bins = told["num_mel_bins"]
    kaldi = getattr(kaldi_native_fbank, f"Online{kind}")(options)
    samples = soundfile.read(next(corpus.glob("test/*/*.wav")), dtype="float32")[0]
    kaldi.accept_waveform(told["sample_rate"], samples * told["sample_scale"])
    kaldi.input_finished()
    frames = torch.tensor(np.array([kaldi.get_frame(i) for i in range(kaldi.num_frames_ready)]))
    assert told["subtract_mean"] and not told["deltas"]
    assert_close(frames - frames.mean(0), front_end(torch.from_numpy(samples)), atol=0.01, rtol=0)


def test_export_names_what_it_cannot_write(word_run, command, tmp_path):
    with pytest.raises(InputError, match=r"Own cannot be exported to ONNX"):
        ssvm.export(own_model(LogMel(), fixed=True), tmp_path / "out", format="onnx")
    model = ssvm.load(word_run)
    model.set_second_pass({"_target_": "ssvm_torch.passes.LatticeRescorer"})
    model.save(tmp_path / "second")
    said = command(
        "export", tmp_path / "second", "--format=onnx", "--out", tmp_path / "out", status=1
    )
    assert "LatticeRescorer cannot be exported" in said.err and not (tmp_path / "out").exists()


class Tagger(torch.nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.linear = kind, torch.nn.Linear(4, 5)
        tags = ["O", "B-a", "I-a", "B-b", "I-b"]
        self.layer = CRF(5) if kind == "crf" else ssvm.ChainLayer.for_tags(tags)
        for x in self.layer.parameters():
            torch.nn.init.normal_(x)

    def forward(self, x, mask):
        scores = self.linear(x)
        if self.kind == "crf":
            return self.layer.decode(scores.transpose(0, 1), mask.T)
        if self.kind == "sum":
            return self.layer.space(scores, mask=mask).log_partition()
        by = {"mask": mask} if self.kind == "mask" else {"lengths": mask.sum(1)}
        return tuple(self.layer.decode(scores, **by))[:3]


def export_tagger(tagger, path, dynamo):
    free = {0: "batch", 1: "time"}
    axes = (
        {"dynamic_shapes": (free, free)} if dynamo else {"dynamic_axes": {"x": free, "mask": free}}
    )
    example = torch.randn(2, 6, 4), torch.ones(2, 6, dtype=torch.bool)
    torch.onnx.export(tagger, example, path, input_names=["x", "mask"], dynamo=dynamo, **axes)


@pytest.mark.parametrize("dynamo", [False, True])
@pytest.mark.parametrize("kind", ["crf", "mask", "lengths"])
def test_export_of_a_tagger(kind, dynamo, tmp_path):
    tagger = Tagger(kind).eval()
    export_tagger(tagger, tmp_path / "tagger.onnx", dynamo)
    assert is_standard(onnx.load(tmp_path / "tagger.onnx").graph)
    for batch, frames in [(1, 1), (7, 3), (3, 40)]:
        x, mask = torch.randn(batch, frames, 4), torch.rand(batch, frames) < 0.7
        mask[-1] = batch == 1
        mask[:, 0] |= kind == "crf"
        found, wanted = run(tmp_path / "tagger.onnx", x=x, mask=mask), tagger(x, mask)
        if kind == "crf":
            assert [row[row >= 0].tolist() for row in found[0]] == wanted
        else:
            assert_close(found, [y.detach() for y in wanted])


@pytest.mark.parametrize("dynamo", [False, True])
def test_export_refuses_another_search(dynamo, tmp_path):
    with pytest.raises(Exception, match=r"ssvm(::|\.)log_sum"):
        export_tagger(Tagger("sum").eval(), tmp_path / "tagger.onnx", dynamo)
