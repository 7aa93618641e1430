"""Writes a model's acoustic model for ONNX Runtime, with what a caller must know to use it."""

import contextlib
import copy
import dataclasses
import io
import json
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.errors import InputError
from ssvm_torch.features import HubEncoder, HubFrontEnd, LogMel, Mfcc, StoredFeatures, Waveform
from ssvm_torch.features.calling import class_path, describe_error
from ssvm_torch.features.hub.files import from_extra
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.stages import Pipeline, Stage, plain_call

log = logging.getLogger(__name__)

MODEL, DESCRIPTION, TOKENS = "model.onnx", "model.json", "tokens.txt"

_TRACED = 96  # frames of features in the example
_CHECKED = 41, 150, 7  # and in the batch on which the file is tried
_TOLERANCE = 2e-3  # as a share of the scores' spread
_INLINE_BYTES = 1 << 30  # of weights; one file can hold at most 2 GB


class _OneRecording(nn.Module):
    """From the input [1, T, ...] to frame scores [1, T', C], in float32 and in one window."""

    def __init__(self, model: Recognizer) -> None:
        super().__init__()
        acoustic = model.acoustic
        self.takes_samples = getattr(model.front_end, "convolutions", None) is not None
        self.front_end: Any = model.front_end if self.takes_samples else None
        self.normalize, self.scorer, self.encoder = model.normalize, model.scorer, model.encoder
        if isinstance(self.encoder, HubEncoder):
            self.encoder = copy.copy(self.encoder)
            self.encoder.stack = dataclasses.replace(self.encoder.stack, bfloat16=False)
        self.stages = acoustic.encoding, acoustic.scoring

    def forward(self, x: Tensor) -> Tensor:
        if self.takes_samples:
            x = self.front_end.convolved(x)
        x = self.normalize(x)
        if self.encoder is not None:
            x = _called(self.stages[0], self.encoder, x)
        return _called(self.stages[1], self.scorer, x)


def _called(stage: Stage, part: nn.Module, x: Tensor) -> Tensor:
    if isinstance(part, Pipeline):
        for inner, own in zip(part, part.stages, strict=True):
            x = _called(own, inner, x)
        return x
    return part.stack.unpadded(x) if isinstance(part, HubEncoder) else plain_call(stage, part, x)


def write_onnx(model: Recognizer, folder: Path) -> None:
    """The file is run before it is kept. If it does not give the model's scores, it is refused."""
    onnx = from_extra("onnx", "onnx")
    from_extra("onnxscript", "onnx")
    if obstacle := _obstacle(model):
        raise InputError(f"{obstacle} cannot be exported to ONNX")
    single = _OneRecording(model).eval()
    name = "samples" if single.takes_samples else "features"
    parts = " or ".join(class_path(x) for x in (model.encoder, model.scorer) if x is not None)
    try:
        with _quiet(), model.evaluating():
            graph = _traced(single, _noise(model, single, [_TRACED])[0])
    except Exception as error:
        cause = describe_error(error.__cause__ or error)[:300]  # type: ignore[arg-type]
        raise InputError(f"{parts} cannot be exported to ONNX: {cause}") from None
    from ssvm_torch.tasks.onnx_batches import over_batches

    is_large = sum(x.nbytes for x in single.state_dict().values()) > _INLINE_BYTES
    outside = {"save_as_external_data": is_large, "location": f"{MODEL}.data"}
    onnx.save(over_batches(graph, name), folder / MODEL, **outside)
    if fault := _fault(model, single, folder / MODEL, name):
        raise InputError(f"{parts} cannot be exported to ONNX: at other lengths, the file {fault}")
    _describe(model, name, folder)
    if model.adaptation is not None:
        log.info("The adaptation is not exported, so the scores are those of no speaker")


def _obstacle(model: Recognizer) -> str | None:
    if model.second_pass is not None:
        return f"the second pass {class_path(model.second_pass)}"
    if model.config["model"].get("max_duration"):
        return "a segmental model, with model.max_duration,"
    if type(model.front_end) not in (Mfcc, LogMel, Waveform, StoredFeatures, HubFrontEnd):
        return f"the front end {class_path(getattr(model.front_end, 'module', model.front_end))}"
    return None


def _noise(model: Recognizer, single: _OneRecording, frames: Any) -> tuple[Tensor, Tensor]:
    """A batch of input, and its lengths."""
    random = torch.Generator().manual_seed(0)
    if single.takes_samples:
        lengths = torch.tensor(frames) * model.front_end.hop + 123
        return torch.randn(len(lengths), int(lengths.max()), generator=random) / 10, lengths
    x = torch.randn(len(frames), max(frames), model.front_end.output_size, generator=random)
    return x * model.normalize.deviation + model.normalize.mean, torch.tensor(frames)


def _traced(single: _OneRecording, example: Tensor) -> Any:
    free = ({1: torch.export.Dim.AUTO},)
    program = torch.onnx.export(single, (example,), dynamo=True, dynamic_shapes=free, verbose=False)
    assert program is not None
    return program.model_proto


def _fault(model: Recognizer, single: _OneRecording, path: Path, name: str) -> str | None:
    import onnxruntime

    x, lengths = _noise(model, single, _CHECKED)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    try:
        session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
        scores, counts = session.run(None, {name: x.numpy(), "lengths": lengths.numpy()})
    except Exception as error:  # each of its errors has a class of its own
        return f"fails with {' '.join(str(error).split())[:200]}"
    with model.evaluating():
        for row, length, found, count in zip(x, lengths, scores, counts, strict=True):
            wanted = single(row[None, :length])[0]
            if len(wanted) != count:
                return f"gives {count} frames in place of {len(wanted)}"
            gap = (torch.from_numpy(found[:count]) - wanted).abs().max()
            if not gap <= _TOLERANCE * (1 + wanted.max() - wanted.min()):
                return f"gives scores that are off by {gap:.3g}"
    return None


def _describe(model: Recognizer, name: str, folder: Path) -> None:
    description = {
        "kind": model.kind,
        "input": name,
        "front_end": _front_end(model.front_end),
        "frame_shift": model.frame_shift,
        "acoustic_scale": model.acoustic_scale.item(),
    }
    if isinstance(model.encoder, HubEncoder):
        description["longest_seconds"] = model.encoder.stack.longest * model.front_end.frame_shift
    if model.kind == "ctc":
        description["blank"] = model.blank
    if model.kind != "words":
        states = model.config["model"].get("states_per_label", 1)
        tokens = description["tokens"] = [x for x in model.labels for _ in range(states)]  # type: ignore[union-attr]
        fields = ("|" if x == " " else "_".join(x.split()) or "<blank>" for x in tokens)
        (folder / TOKENS).write_text("".join(f"{x} {i}\n" for i, x in enumerate(fields)), "utf-8")
    else:
        description["tying"] = model.config["tying"]
    text = json.dumps(description, indent=2, ensure_ascii=False)
    (folder / DESCRIPTION).write_text(text + "\n", "utf-8")


def _front_end(front_end: Any) -> dict[str, Any]:
    rate = {"sample_rate": front_end.sample_rate}
    if isinstance(front_end, HubFrontEnd):
        if front_end.convolutions is not None:
            return {"type": "samples", **rate, "least_samples": front_end.shortest}
        settings = json.loads(front_end.extractor.to_json_string())
        return {
            "type": "transformers",
            **rate,
            "extractor": settings,
            "size": front_end.output_size,
        }
    if isinstance(front_end, Waveform):
        return {"type": "frames", **rate, "size": front_end.hop}
    after = {"subtract_mean": front_end.subtract_mean, "deltas": front_end.deltas.order}
    if isinstance(front_end, StoredFeatures):
        return {"type": "stored", "size": front_end.size} | after
    sizes = front_end.sizes if isinstance(front_end, Mfcc) else {"num_mel_bins": front_end.num_bins}
    return {
        "type": "kaldi_mfcc" if isinstance(front_end, Mfcc) else "kaldi_fbank",
        **rate,
        "sample_scale": 32768,
        "frame_shift_ms": 1000 * front_end.hop / front_end.sample_rate,
        "frame_length_ms": 1000 * front_end.window / front_end.sample_rate,
        "snip_edges": False,
        "dither": 0.0,
        "use_energy": False,
        **sizes,
        **after,
    }


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporter's warnings are about its own workings."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)
