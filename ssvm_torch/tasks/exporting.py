"""Writes a model in the files of another library."""

from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.files import is_occupied, staged
from ssvm_torch.tasks.inputs import ModelLike, PathLike, as_model, as_path, check_choice
from ssvm_torch.tasks.onnx_export import write_onnx
from ssvm_torch.tasks.transformers_export import write_transformers

_WRITERS = {"transformers": write_transformers, "onnx": write_onnx}


def export(
    model: ModelLike, out: PathLike, *, format: str = "transformers", trusted: bool = False
) -> Path:
    """Writes a model for transformers or for ONNX Runtime, as `ssvm export` does.

    For transformers it must be a linear head of characters on w2v-BERT or on the wav2vec 2.0
    family. `AutoModelForCTC`, `AutoProcessor` and `pipeline` then open the folder. For ONNX, the
    folder holds the acoustic model, its tokens and a description of its front end. What cannot be
    exported is named in a `ValueError`.

    Args:
        model: A recogniser, its name or folder, or a run from `train`.
        out: The folder to write. It must not exist yet, or be empty.
        format: "transformers" or "onnx".
        trusted: Whether a model's folder may import code from outside this package.

    Returns:
        The folder.

    Example:
        >>> import ssvm_torch as ssvm
        >>> folder = ssvm.export("my-wav2vec2", "exported")
        >>> (folder / "model.safetensors").is_file()
        True
    """
    check_choice("format", format, _WRITERS)
    folder = as_path(out)
    if is_occupied(folder):
        raise InputError(f"{folder}: already exists; a model is never saved over other files")
    recognizer = as_model(model, trusted)
    with staged(folder) as temporary:
        temporary.mkdir()
        _WRITERS[format](recognizer, temporary)
    return folder
