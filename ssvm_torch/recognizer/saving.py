"""Writes a model folder. `storage` reads it."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from safetensors.torch import save as to_bytes
from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.files import checksum, is_occupied, staged

FORMAT_VERSION = 4


def write_folder(
    folder: Path,
    config: dict[str, Any],
    state: Mapping[str, Tensor],
    write_resources: Callable[[Path], None],
) -> None:
    if is_occupied(folder):
        raise InputError(f"{folder}: already exists; a model is never saved over other files")
    config = {"format_version": FORMAT_VERSION} | config
    weights = {name: x.detach().cpu().contiguous().clone() for name, x in state.items()}
    with staged(folder) as temporary:
        temporary.mkdir()
        (temporary / "weights.safetensors").write_bytes(to_bytes(weights))
        write_resources(temporary)
        config["checksums"] = {x.name: checksum(x) for x in sorted(temporary.iterdir())}
        text = json.dumps(config, indent=2, ensure_ascii=False) + "\n"
        (temporary / "config.json").write_text(text, encoding="utf-8")
