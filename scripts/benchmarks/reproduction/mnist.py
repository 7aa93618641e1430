"""MNIST (LeCun, Cortes and Burges), from its four gzipped IDX files, as a corpus."""

import gzip
import zlib
from pathlib import Path

import numpy as np
import torch

from ssvm_torch.errors import InputError
from ssvm_torch.files import staged

_DEV = 5000  # the last of the training images


def write_mnist(folder: Path, path: Path) -> None:
    """Its folds are "train", "dev" and "test", which `data.dev_speakers=[folddev]` can name."""
    images, labels, folds = [], [], []
    for part, fold in (("train", "train"), ("t10k", "test")):
        pixels = _read_idx(source := folder / f"{part}-images-idx3-ubyte.gz")
        labels.append(_read_idx(folder / f"{part}-labels-idx1-ubyte.gz"))
        if pixels.shape != (*labels[-1].shape, 28, 28):
            raise InputError(f"{source}: must hold an image of 28 by 28 for each label")
        images += [_upright(x / 255) for x in torch.tensor(pixels).split(4096)]
        held = min(_DEV, len(pixels) // 2) * (fold == "train")
        folds += [fold] * (len(pixels) - held) + ["dev"] * held
    rows, ones = torch.cat(images).flatten(1).numpy(), np.ones(len(folds), int)
    with staged(path) as temporary, temporary.open("wb") as file:
        np.savez(file, X=rows, y=np.concatenate(labels), lengths=ones, folds=np.array(folds))


def _read_idx(path: Path) -> np.ndarray:
    try:
        data = gzip.decompress(path.read_bytes())
        if data[:3] != b"\0\0\x08":
            raise ValueError
        shape = np.frombuffer(data, ">u4", data[3], 4)
        return np.frombuffer(data, np.uint8, offset=4 + 4 * len(shape)).reshape(shape)
    except (gzip.BadGzipFile, EOFError, zlib.error, ValueError, IndexError):
        raise InputError(f"{path}: is not a whole gzipped IDX file of bytes") from None


def _upright(images: torch.Tensor) -> torch.Tensor:
    """Shears each image until the rows and columns of its ink are uncorrelated."""
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, 28)] * 2, indexing="ij")
    ink = images / images.sum((1, 2), keepdim=True)

    def mean(x: torch.Tensor) -> torch.Tensor:
        return (ink * x).sum((1, 2), keepdim=True)

    down, across = rows - mean(rows), columns - mean(columns)
    slant = mean(down * across) / mean(down * down)
    grid = torch.stack([columns + slant * down, rows.expand_as(down)], -1)
    return torch.nn.functional.grid_sample(images[:, None], grid, align_corners=True)[:, 0]
