"""The `torch.ops.ssvm` operators, which serve every search space.

Each takes a problem: `layout` ("search:score names:structure names", the names joined by
commas), the score tensors, the int64 structure tensors and the margin of the Hamming cost. Every
score has a leading axis of B, or of 1 if the batch shares it. Totals are float64, so that the
difference of two large totals keeps its precision.
"""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch.ops.dispatch import PROBLEM, define
from ssvm_torch.ops.gradients import new_gradients, new_totals
from ssvm_torch.ops.search_rules import CountRules, PathRules, SumRules


@define(f"paths({PROBLEM}, SymInt? n, Tensor? seeds) -> Tensor[]")
def paths(run: Any, *arguments: Any) -> list[Tensor]:
    """Finds the best path, the n best paths, or samples. It is the operator under `viterbi`.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        n: The number of paths for each sequence. With None there is one, and no axis for n.
        seeds: int64 [B, n], to draw a sample with each seed. None finds the best paths.

    Returns:
        The paths' float64 scores [B, n], which have a gradient. Then, each [B, n, T], the kernel's
        own codes for the paths, their labels, and whether each frame starts a segment.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import paths
        >>> scores = [torch.tensor([[[1.0, 0.0], [0.0, 2.0]]]), torch.zeros(1, 2, 2)]
        >>> chain = "segments:emissions,transitions:lengths", scores, [torch.tensor([2])], 0.0
        >>> total, codes, labels, starts = paths(*chain, None, None)
        >>> total.tolist(), labels.tolist()
        ([3.0], [[0, 1]])
    """
    *problem, n, seeds = arguments
    totals = new_totals(problem[1], *([] if n is None else [n]))
    shape = (*totals.shape, problem[1][0].shape[1])
    results = {"totals": totals} | {
        name: totals.new_empty(shape, dtype=torch.bool if name == "starts" else torch.int64)
        for name in ("paths", "labels", "starts")
    }
    if seeds is None:
        run("best", *problem, results)
    else:
        run("sample", *problem, results | {"seeds": seeds})
    return list(results.values())


@define(f"counts({PROBLEM}, Tensor totals, Tensor paths, Tensor weights) -> Tensor[]")
def counts(run: Any, *arguments: Any) -> list[Tensor]:
    """Counts how often given paths use each score, which is the gradient of their scores.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        totals: float64 [B, n] or [B], the paths' scores from `ops.paths`.
        paths: [B, n, T] or [B, T], the paths' codes from `ops.paths`.
        weights: float64, shaped as `totals`: what each path counts for.

    Returns:
        For each score tensor, the weighted counts in its shape, with a leading axis of B.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import counts, paths
        >>> scores = [torch.tensor([[[1.0, 0.0], [0.0, 2.0]]]), torch.zeros(1, 2, 2)]
        >>> chain = "segments:emissions,transitions:lengths", scores, [torch.tensor([2])], 0.0
        >>> total, codes, *_ = paths(*chain, None, None)
        >>> counts(*chain, total, codes, torch.ones_like(total))[1].tolist()  # the transitions
        [[[0.0, 1.0], [0.0, 0.0]]]
    """
    *problem, totals, found, weights = arguments
    gradients = new_gradients(problem)
    run("counts", *problem, {"totals": totals, "paths": found, "weights": weights}, gradients)
    return list(gradients.values())


@define(f"log_sum({PROBLEM}, bool marginals) -> Tensor[]")
def log_sum(run: Any, *arguments: Any) -> list[Tensor]:
    """Sums over all paths by forward-backward. It is the operator under `log_partition`.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        marginals: Whether to return the marginals too.

    Returns:
        log Z [B] in float64. Then, if asked for, the marginals of each score tensor, which are 0
        where log Z is not finite.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import log_sum
        >>> scores = [torch.zeros(1, 3, 2), torch.zeros(1, 2, 2)]
        >>> chain = "segments:emissions,transitions:lengths", scores, [torch.tensor([3])], 0.0
        >>> round(log_sum(*chain, False)[0].exp().item())  # the paths, which all score 0
        8
    """
    *problem, marginals = arguments
    totals = new_totals(problem[1])
    gradients = new_gradients(problem) if marginals else {}
    run("total", *problem, {"totals": totals}, gradients)
    return [totals, *gradients.values()]


@define(f"gap({PROBLEM}, bool maximise, bool gradients) -> Tensor[]")
def gap(run: Any, *arguments: Any) -> list[Tensor]:
    """Computes the hinge or the softmax-margin loss under the Hamming cost, in one kernel call.

    The reference is the structure's `reference` [B, T], with its `reference_starts` if it has them.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        maximise: True gives the hinge loss, and False the softmax-margin loss.
        gradients: Whether to return the gradients too.

    Returns:
        The loss [B] in the scores' dtype. Then, if asked for, its gradient in each score tensor.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import gap
        >>> layout = "segments:emissions,transitions:lengths,reference"
        >>> scores = [torch.zeros(1, 3, 2), torch.zeros(1, 2, 2)]
        >>> structure = [torch.tensor([3]), torch.tensor([[0, 1, 1]])]
        >>> gap(layout, scores, structure, 1.0, True, False)[0]  # all three frames can be wrong
        tensor([3.])
    """
    *problem, maximise, wanted = arguments
    totals = new_totals(problem[1])
    gradients = new_gradients(problem) if wanted else {}
    run("best_gap" if maximise else "total_gap", *problem, {"totals": totals}, gradients)
    return [totals.to(problem[1][0].dtype), *gradients.values()]


paths.differentiate(PathRules())
counts.differentiate(CountRules())
log_sum.differentiate(SumRules(gap=False))
gap.differentiate(SumRules(gap=True))
