"""Makes a recogniser of modules that were trained elsewhere, as by a plain Lightning run."""

import copy
import logging
import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.criteria.ctc import CtcLayer
from ssvm_torch.criteria.layers import ChainLayer, SemiMarkovLayer
from ssvm_torch.defaults import defaults
from ssvm_torch.errors import InputError
from ssvm_torch.features import Normalize, StoredFeatures, calling
from ssvm_torch.features.framing import as_front_end, unwrapped
from ssvm_torch.features.strides import PROBED
from ssvm_torch.language.ctc_spelling import WORD_END
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.recognizer.ctc import CtcRecognizer
from ssvm_torch.recognizer.parts import targets
from ssvm_torch.recognizer.phones import PhoneRecognizer
from ssvm_torch.recognizer.snapshots import is_local, snapshot
from ssvm_torch.schema import plain
from ssvm_torch.torch_private import uncompiled

log = logging.getLogger(__name__)

_SIZES = ("input_size", "num_labels", "max_duration")  # a recogniser passes these itself


def assemble(
    front_end: nn.Module,
    scorer: nn.Module,
    layer: nn.Module,
    labels: Sequence[str],
    normalize: Normalize | bool | None,
) -> Recognizer:
    """The model is built from its config, as loading would build it, and then compared."""
    names = _checked_labels(labels, layer)
    data = _data_module(front_end, labels)
    normalization = _normalization(normalize, data)
    front_end = as_front_end(_copied("front_end", front_end))
    scorer = _copied("scorer", scorer)
    layer = _copied("layer", layer)
    config = {
        "features": snapshot(unwrapped(front_end), "front_end"),
        "model": _model_config(scorer, layer),
        "labels": names,
    }
    model: Recognizer
    with torch.random.fork_rng([]):
        if isinstance(layer, CtcLayer):
            model = CtcRecognizer(config | {"blank": layer.blank % len(names)}, trusted=True)
        else:
            config["rename"] = dict(data.corpus.rename) if data else {}
            config["fold"] = dict(data.corpus.fold) if data else {}
            model = PhoneRecognizer(config, trusted=True)
            _load("layer", model.layer, _layer_state(layer))
    _load("front_end", model.eval().front_end, front_end.state_dict())
    _load("scorer", model.scorer, scorer.state_dict())
    if normalization is not None:
        _load("normalize", model.normalize, normalization.state_dict())
    _check_same_output(model, front_end, scorer)
    if local := [x for x in targets(config) if is_local(x)]:
        log.warning(
            "%s is defined in this program, so only a program that defines it too can load the "
            "model. For the ssvm command, put it in a module that Python can import",
            local[0].rpartition(".")[2],
        )
    return model


def _checked_labels(labels: Sequence[str], layer: Any) -> list[str]:
    if type(layer) not in (ChainLayer, SemiMarkovLayer, CtcLayer):
        raise InputError(
            "layer must be a ChainLayer, a SemiMarkovLayer or a CtcLayer, "
            f"not {calling.class_path(layer)}"
        )
    names = [WORD_END if x == " " else x for x in labels]  # a space parts the labels of a result
    if isinstance(layer, CtcLayer):
        if not -len(names) <= layer.blank < len(names):
            raise InputError(f"labels has {len(names)} names, but the blank is {layer.blank}")
    elif len(names) != len(layer.start):
        raise InputError(f"labels has {len(names)} names, but the layer {len(layer.start)} labels")
    for i, name in enumerate(names):
        if not isinstance(name, str) or name.split() != [name]:
            raise InputError(f"labels must be strings without spaces, not {name!r}")
        if name in names[:i]:
            raise InputError(f"labels has {name!r} twice")
    return names


def _data_module(front_end: nn.Module, labels: Sequence[str]) -> Any:
    """The `SpeechDataModule` whose labels these are, or else the only one with this front end."""
    if (speech := sys.modules.get("ssvm_torch.lightning.speech")) is None:
        return None
    modules = list(speech.DATA_MODULES)
    found = [x for x in modules if x.labels is labels]
    found = found or [x for x in modules if unwrapped(x.front_end) is unwrapped(front_end)]
    return found[0] if len(found) == 1 else None


def _normalization(given: Normalize | bool | None, data: Any) -> Normalize | None:
    if given is False:
        return None
    if isinstance(given, Normalize):
        return given
    if given is not None:
        raise InputError(f"normalize must be a Normalize, False or None, not {given!r}")
    if data is None:
        log.warning(
            "The features are not normalised. If the scorer was trained from a SpeechDataModule, "
            "pass normalize=data.normalize; if on features as they are, normalize=False"
        )
        return None
    data.setup()
    return data.normalize


def _copied(key: str, module: nn.Module) -> Any:
    if not isinstance(module, nn.Module):
        raise InputError(f"{key} must be a torch.nn.Module, not {type(module).__name__}")
    with calling.reporting(lambda problem: InputError(f"{key}: copying it {problem}")):
        return copy.deepcopy(uncompiled(module)).cpu().float().eval()


def _model_config(scorer: nn.Module, layer: Any) -> dict[str, Any]:
    def described(module: nn.Module, key: str) -> dict[str, Any]:
        return {name: x for name, x in snapshot(module, key).items() if name not in _SIZES}

    if isinstance(layer, CtcLayer):
        return plain(defaults("model/common/ctc")) | {"scorer": described(scorer, "scorer")}
    segmental = isinstance(layer, SemiMarkovLayer)
    return {
        "kind": "phones",
        "encoder": None,
        "scorer": described(scorer, "scorer"),
        "states_per_label": 1,
        "max_duration": layer.max_duration if segmental else None,
        "durations": described(layer.durations, "layer.durations") if segmental else None,
    }


def _layer_state(layer: nn.Module) -> dict[str, Tensor]:
    """A recogniser's layer has no masks for its first and last labels, so they become scores."""
    state = layer.state_dict()
    for name in ("start", "end"):
        if (allowed := state.pop(f"allowed_{name}", None)) is not None:
            state[name] = state[name].where(allowed, -math.inf)
    return state


def _load(key: str, module: nn.Module, state: dict[str, Tensor]) -> None:
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{key} does not fit the other modules: {reason}") from None


def _check_same_output(model: Recognizer, front_end: Any, scorer: nn.Module) -> None:
    """An attribute that was changed after a module was made may not have reached the config."""

    def outputs(front_end: Any, scorer: nn.Module) -> dict[str, Any]:
        with calling.probing(scorer):
            torch.default_generator.manual_seed(0)  # the CPU's, which `probing` gives back
            frames = torch.randn(1, PROBED, front_end.output_size)
            found = {"scorer": calling.with_lengths(scorer, frames, torch.tensor([PROBED]))}
            if not isinstance(front_end, StoredFeatures):
                found["front_end"] = front_end(torch.rand(front_end.sample_rate) - 0.5)
        return found

    wanted = outputs(front_end, scorer)
    for key, found in outputs(model.front_end, model.scorer).items():
        try:
            torch.testing.assert_close(found, wanted[key], equal_nan=True)
        except AssertionError:
            raise InputError(
                f"{key} gives other results when it is built again. Set its attributes through "
                "its constructor, and remove any hooks"
            ) from None
