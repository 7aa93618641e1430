"""Builds transformers' networks from plain settings, so that no file can bring code along."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from ssvm_torch.errors import InputError
from ssvm_torch.features.hub.files import from_extra

WAV2VEC2_TYPES = ("wav2vec2", "hubert", "wavlm", "data2vec-audio", "unispeech", "unispeech-sat")
MASK_EMBEDDING = "masked_spec_embed"

_NAMES = (
    "model_type",
    "hidden_act",
    "activation_function",
    "adapter_act",
    "feat_extract_norm",
    "feat_extract_activation",
    "position_embeddings_type",
)


def plain_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """An encoder's sizes and switches. Other entries of a config can name code to fetch and run."""

    def is_kept(key: str, value: Any) -> bool:
        if "token" in key or key in ("vocab_size", "gradient_checkpointing"):
            return False
        items = value if isinstance(value, (list, tuple)) else [value]
        return key in _NAMES or all(isinstance(x, (int, float)) for x in items)

    return {k: list(x) if isinstance(x, tuple) else x for k, x in settings.items() if is_kept(k, x)}


def make_config(settings: Mapping[str, Any], types: tuple[str, ...], **changes: Any) -> Any:
    """transformers' own config, with the defaults that `settings` leaves out."""
    transformers = from_extra("transformers")
    settings = plain_settings(settings)
    if (kind := settings.pop("model_type", None)) not in types:
        raise InputError(f"its type is {kind}, and not one of {', '.join(types)}")
    try:
        with quiet():
            return transformers.AutoConfig.for_model(kind, **settings | changes)
    except Exception as error:  # its checks raise classes of their own
        raise InputError(f"its config is wrong: {' '.join(str(error).split())}") from None


def load_weights(make: Any, folder: Path | str, config: Any) -> tuple[Any, bool]:
    """The network in float32, and whether the files have its mask embedding.

    transformers would leave any other weight that they lack at random, and on a GPU it would
    fetch kernels from the hub.
    """
    try:
        with quiet(), torch.random.fork_rng([]):
            network, report = make.from_pretrained(
                folder,
                config=config,
                dtype=torch.float32,
                use_kernels=False,
                output_loading_info=True,
            )
    except MemoryError:
        raise
    except Exception as error:  # each format of weights has errors of its own
        reason = next(iter(str(error).splitlines()), type(error).__name__)
        raise InputError(f"its weights cannot be read: {reason}") from None
    missing = sorted(report["missing_keys"])
    if others := [x for x in missing if not x.endswith(MASK_EMBEDDING)]:
        raise InputError(f"its files lack {len(others)} of its weights, such as {others[0]}")
    return network, not missing


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """transformers would list the weights of all the layers that are left out."""
    log = from_extra("transformers").utils.logging
    verbosity = log.get_verbosity()
    bars = log.is_progress_bar_enabled()
    log.set_verbosity_error()
    log.disable_progress_bar()
    try:
        yield
    finally:
        log.set_verbosity(verbosity)
        if bars:
            log.enable_progress_bar()


def kept_layers(layers: int | None, depth: int) -> int:
    if layers is not None and layers not in range(1, depth + 1):
        raise InputError(f"layers must be from 1 to {depth}, not {layers!r}")
    return int(layers or depth)
