"""The suite of trees, alignments and the transducer, beside the libraries that have them."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import supar.structs
import torch
import torch_struct
import torchaudio.functional
from monotonic_alignment_search import maximum_path
from monotonic_alignment_search.core import maximum_path_c
from pysdtw.sdtw_cpu import SoftDTWcpu
from timing import Call, Row, with_gradients
from torch import Tensor
from torch.nn.functional import pad

import ssvm_torch as ssvm
from ssvm_torch.compat import rnnt_loss

warnings.filterwarnings("ignore", ".*arg_constraints")


def _summed(total: Callable[[Tensor], Tensor], x: Tensor, back: Callable[..., Tensor]) -> Call:
    """A peer's sum and gradient. `back` lays the gradient out as ours, which is a view or a pad."""
    call = with_gradients(lambda x: total(x).sum(), x)

    def answer() -> tuple[Tensor, Tensor]:
        value, gradient = call()
        return value, back(gradient)

    return answer


def _dependencies(title: str, projective: bool) -> Row:
    scores = torch.randn(32, 41, 41)
    # torch-struct keeps the root's arcs on the diagonal, and SuPar indexes [dependent, head].
    folded = scores[:, 1:, 1:].diagonal_scatter(scores[:, 0, 1:], 0, 1, 2)

    def unfolded(x: Tensor) -> Tensor:
        roots = x.diagonal(0, 1, 2)
        return pad(torch.cat([roots[:, None], x - roots.diag_embed()], 1), (1, 0))

    def theirs(x: Tensor) -> Tensor:
        if projective:
            return torch_struct.DependencyCRF(x, multiroot=False).partition
        return torch_struct.NonProjectiveDependencyCRF(x).partition

    kind = supar.structs.DependencyCRF if projective else supar.structs.MatrixTree
    return Row(
        f"{title}, B=32 N=40",
        with_gradients(
            lambda x: ssvm.DependencyTree(x, None, projective).log_partition().sum(), scores
        ),
        {
            "torch-struct": _summed(theirs, folded, unfolded),
            "SuPar": _summed(
                lambda x: kind(x).log_partition, scores.mT.contiguous(), lambda x: x.mT
            ),
        },
    )


def _spans() -> Row:
    scores = torch.randn(32, 40, 40, 1)
    fences = pad(scores[..., 0], (1, 0, 0, 1))
    return Row(
        "CKY's sum, B=32 N=40",
        with_gradients(lambda x: ssvm.SpanTree(x).log_partition().sum(), scores),
        {
            "torch-struct": _summed(
                lambda x: torch_struct.TreeCRF(x).partition, scores, lambda x: x
            ),
            "SuPar": _summed(
                lambda x: supar.structs.ConstituencyCRF(x).log_partition,
                fences,
                lambda x: x[:, :-1, 1:],
            ),
        },
    )


def _monotonic() -> Row:
    scores = torch.randn(32, 800, 150)
    turned = scores.mT.contiguous()
    mask, sizes = torch.ones_like(turned), [np.full(32, n, np.int32) for n in (150, 800)]

    def kernel() -> Tensor:
        path = np.zeros(turned.shape, np.int32)
        maximum_path_c(path, turned.numpy().copy(), *sizes)
        return torch.from_numpy(path)

    return Row(
        "monotonic alignment, B=32 T=800 U=150",
        lambda: ssvm.Alignment(scores).viterbi().labels,
        {"maximum_path": lambda: maximum_path(turned, mask), "its Cython kernel": kernel},
        lambda ours, theirs: torch.equal(ours, theirs.argmax(1)),
    )


def _soft_dtw() -> Row:
    distances, sizes = torch.rand(32, 200, 200), torch.full((32, 2), 200)
    return Row(
        "soft DTW, B=32, 200 by 200",
        with_gradients(lambda x: -ssvm.Alignment(-x, steps="dtw").log_partition().sum(), distances),
        {"pysdtw": with_gradients(lambda x: SoftDTWcpu.apply(x, sizes, 1.0, 0).sum(), distances)},
    )


def _transducer() -> Row:
    logits = torch.randn(8, 150, 41, 500)
    given = torch.randint(1, 500, (8, 40)), torch.full((8,), 150), torch.full((8,), 40)

    def call(loss: Callable[..., Tensor]) -> Call:
        return with_gradients(lambda x: loss(x, *(y.int() for y in given), blank=0), logits)

    peers = {"torchaudio": call(torchaudio.functional.rnnt_loss)}
    return Row("transducer, B=8 T=150 U=40 V=500", call(rnnt_loss), peers)


def structures() -> Iterator[Row]:
    yield _transducer()
    yield _dependencies("Eisner's sum", True)
    yield _spans()
    yield _dependencies("matrix-tree sum", False)
    yield _monotonic()
    yield _soft_dtw()
