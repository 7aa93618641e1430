"""The training criteria, each written once for every search space.

    loss = reduce(score + margin * cost, all paths) - reduce(score, reference paths)

A reference that no allowed path agrees with has a loss of +inf and no gradient.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ssvm_torch.spaces import Reference, SearchSpace, Space, Transcript, totals
from ssvm_torch.spaces.checks import by_sequence, check_factor
from ssvm_torch.spaces.costs import Cost, EditCost, Margin, is_zero
from ssvm_torch.spaces.protocol import check_native, check_space
from ssvm_torch.spaces.rounding import clamp_rounding
from ssvm_torch.spaces.sequences import as_choice
from ssvm_torch.spaces.wildcards import has_wildcard, refuse_wildcard


def hinge_loss(
    space: SearchSpace,
    reference: Reference,
    margin: Margin = 1.0,
    reduction: str = "mean",
    *,
    cost: Cost = None,
    zero_infinity: bool = False,
) -> Tensor:
    """The structured SVM's loss: how far the best rival violates the margin (Zhang 2014, 6.2).

        max(score + margin * cost, all paths) - max(score, the reference's paths)

    With `margin=0` it is the perceptron's. With a reference of many paths, it is the latent SVM's.

    Args:
        space: The scored paths, such as a `Chain`.
        reference: The right answer: frame labels [B, T], negative where unknown; the set of labels
            that each frame allows, as bools [B, T, C]; a `Segmentation`; or a `Transcript`.
        margin: By how much, for each unit of cost, the reference should beat a wrong path. It
            may be a tensor, of one number or [B].
        reduction: "mean" or "sum" over the sequences; "token_mean", the sum divided by the number
            of frames; or "none".
        cost: None counts the wrong frames. Otherwise a confusion matrix [C, C] indexed
            [reference, path], a cost for each frame and label [B, T, C] or each segment
            [B, T, D, C], an `OverlapCost` or a `BoundaryCost`. With a `Transcript`, it is measured
            against the best alignment under the present scores. On a `Ctc`, an `EditCost` counts
            the errors of whole sequences instead.
        zero_infinity: Whether a sequence whose reference is impossible counts as 0.

    Returns:
        The loss, or [B] of them. It is +inf, with no gradient, where no path fits the reference.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> ssvm.hinge_loss(space, torch.tensor([[0, 1, 1]]))
        tensor(3.)
    """
    _check(space, reduction, margin=margin)
    refuse_wildcard(reference, "hinge_loss")
    if isinstance(cost, EditCost):
        of_choice = functools.partial(hinge_loss, margin=margin)
        return _over_sequences(of_choice, space, reference, cost, reduction, zero_infinity)
    if (
        cost is None
        and (loss := _fused(space, reference, margin, True, reduction, zero_infinity)) is not None
    ):
        return loss
    correct = totals.best_score(space.restrict(reference))
    rival = totals.best_score(totals.augmented(space, reference, margin, cost))
    loss = _gap(rival, correct, cost)
    return _reduce(_defined(loss, rival, correct, space), space, reduction, zero_infinity)


def softmax_margin_loss(
    space: SearchSpace,
    reference: Reference,
    margin: Margin = 1.0,
    exclude_reference: bool = False,
    reduction: str = "mean",
    *,
    cost: Cost = None,
    zero_infinity: bool = False,
) -> Tensor:
    """The hinge loss with log-sum-exp in place of max, also known as boosted MMI.

        logsumexp(score + margin * cost, all paths) - logsumexp(score, the reference's paths)

    Args:
        space: The scored paths, such as a `Chain`.
        reference: The right answer: frame labels [B, T], negative where unknown; the set of labels
            that each frame allows, as bools [B, T, C]; a `Segmentation`; or a `Transcript`.
        margin: By how much, for each unit of cost, the reference should beat a wrong path. It
            may be a tensor, of one number or [B].
        exclude_reference: Whether to sum over the other paths alone, and hinge the result at 0
            (Sha and Saul 2007, eq. 13 and 14).
        reduction: "mean" or "sum" over the sequences; "token_mean", the sum divided by the number
            of frames; or "none".
        cost: None counts the wrong frames. Otherwise a confusion matrix [C, C] indexed
            [reference, path], a cost for each frame and label [B, T, C] or each segment
            [B, T, D, C], an `OverlapCost` or a `BoundaryCost`. With a `Transcript`, it is measured
            against the best alignment under the present scores. On a `Ctc`, an `EditCost` counts
            the errors of whole sequences instead.
        zero_infinity: Whether a sequence whose reference is impossible counts as 0.

    Returns:
        The loss, or [B] of them. It is +inf, with no gradient, where no path fits the reference.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> ssvm.softmax_margin_loss(space, torch.tensor([[0, 1, 1]]))
        tensor(3.9398)
    """
    _check(space, reduction, margin=margin)
    if has_wildcard(reference) and cost is None and not exclude_reference and is_zero(margin):
        log_prob = check_native(space, "a wildcard").log_prob(reference)
        return _reduce(-log_prob, space, reduction, zero_infinity)
    refuse_wildcard(reference, "softmax_margin_loss")
    if isinstance(cost, EditCost):
        of_choice = functools.partial(
            softmax_margin_loss, margin=margin, exclude_reference=exclude_reference
        )
        return _over_sequences(of_choice, space, reference, cost, reduction, zero_infinity)
    plain = cost is None and not exclude_reference
    if (
        plain
        and (loss := _fused(space, reference, margin, False, reduction, zero_infinity)) is not None
    ):
        return loss
    correct = totals.log_total(space.restrict(reference))
    augmented = totals.augmented(space, reference, margin, cost)
    rivals = totals.log_total(augmented)
    loss = _gap(rivals, correct, cost)
    if exclude_reference:
        hamming = cost is None and totals.counts_frames(space)
        free = hamming and not isinstance(reference, Transcript)  # on the reference's paths
        own = correct if free else totals.log_total(augmented.restrict(reference))
        loss = (loss + _log_remainder(_gap(rivals, own, None))).clamp_min(0)
    return _reduce(_defined(loss, rivals, correct, space), space, reduction, zero_infinity)


def frame_margin_loss(
    space: Space,
    reference: Reference,
    margin: Margin = 1.0,
    reduction: str = "mean",
    *,
    zero_infinity: bool = False,
) -> Tensor:
    """Each frame on its own, with a hinge for each wrong label (Sha and Saul 2007, eq. 9).

    Only the emissions are read, so transitions and durations get no gradient.

    Args:
        space: The scored paths, such as a `Chain`.
        reference: The right answer: frame labels [B, T], negative where unknown; the set of labels
            that each frame allows, as bools [B, T, C]; a `Segmentation`; or a `Transcript`.
        margin: By how much a frame's right label should beat each wrong one.
        reduction: "mean" or "sum" over the sequences; "token_mean", the sum divided by the number
            of frames; or "none".
        zero_infinity: Whether a sequence whose reference is impossible counts as 0.

    Returns:
        The loss, or [B] of them. It is +inf, with no gradient, where no path fits the reference.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> ssvm.frame_margin_loss(space, torch.tensor([[0, 1, 1]]))
        tensor(3.)
    """
    _check(space, reduction, margin=margin)
    refuse_wildcard(reference, "frame_margin_loss")
    space = check_native(space, "frame_margin_loss")
    return _reduce(totals.frame_hinges(space, reference, margin), space, reduction, zero_infinity)


def cml_loss(
    space: SearchSpace,
    reference: Reference,
    reduction: str = "mean",
    *,
    zero_infinity: bool = False,
) -> Tensor:
    """Conditional maximum likelihood, -log P(reference): the loss of a CRF, and of MMI.

    Args:
        space: The scored paths, such as a `Chain`.
        reference: The right answer: frame labels [B, T], negative where unknown; the set of labels
            that each frame allows, as bools [B, T, C]; a `Segmentation`; or a `Transcript`.
        reduction: "mean" or "sum" over the sequences; "token_mean", the sum divided by the number
            of frames; or "none".
        zero_infinity: Whether a sequence whose reference is impossible counts as 0.

    Returns:
        The loss, or [B] of them. It is +inf, with no gradient, where no path fits the reference.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> ssvm.cml_loss(space, torch.tensor([[0, 1, 1]]))
        tensor(2.0794)
    """
    return softmax_margin_loss(space, reference, 0.0, False, reduction, zero_infinity=zero_infinity)


def mbr_loss(
    space: Space,
    reference: Reference,
    reduction: str = "mean",
    *,
    cost: Cost = None,
    zero_infinity: bool = False,
) -> Tensor:
    """Minimum Bayes risk: the expected cost of a path (Zhang 2014, eq. 2.33).

    Args:
        space: The scored paths, such as a `Chain`.
        reference: The right answer: frame labels [B, T], negative where unknown; the set of labels
            that each frame allows, as bools [B, T, C]; a `Segmentation`; or a `Transcript`.
        reduction: "mean" or "sum" over the sequences; "token_mean", the sum divided by the number
            of frames; or "none".
        cost: None counts the wrong frames. Otherwise a confusion matrix [C, C] indexed
            [reference, path], a cost for each frame and label [B, T, C] or each segment
            [B, T, D, C], an `OverlapCost` or a `BoundaryCost`. With a `Transcript`, it is measured
            against the best alignment under the present scores. On a `Ctc`, an `EditCost` counts
            the errors of whole sequences instead.
        zero_infinity: Whether a sequence whose reference is impossible counts as 0.

    Returns:
        The loss, or [B] of them. It is +inf, with no gradient, where no path fits the reference.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> ssvm.mbr_loss(space, torch.tensor([[0, 1, 1]]))
        tensor(1.5000)
    """
    _check(space, reduction)
    refuse_wildcard(reference, "mbr_loss")
    if isinstance(cost, EditCost):
        return _over_sequences(mbr_loss, space, reference, cost, reduction, zero_infinity)
    space = check_native(space, "mbr_loss")
    correct = totals.reference_score(space, reference)
    total, expected = totals.expected_cost(space, reference, cost)
    return _reduce(_defined(expected, total, correct, space), space, reduction, zero_infinity)


def mce_loss(
    space: SearchSpace,
    reference: Reference,
    slope: float | Tensor = 1.0,
    reduction: str = "mean",
    *,
    zero_infinity: bool = False,
) -> Tensor:
    """Minimum classification error: sigmoid(slope * log(P(others) / P(reference))).

    With a slope of 1 it is 1 - P(reference) (Zhang 2014, eq. 2.31 and 2.32). A P(others) that
    float64 cannot tell from 0 beside P(reference) counts as 0.

    Args:
        space: The scored paths, such as a `Chain`.
        reference: The right answer: frame labels [B, T], negative where unknown; the set of labels
            that each frame allows, as bools [B, T, C]; a `Segmentation`; or a `Transcript`.
        slope: Of the sigmoid. A steep one counts errors more nearly.
        reduction: "mean" or "sum" over the sequences; "token_mean", the sum divided by the number
            of frames; or "none".
        zero_infinity: Whether a sequence whose reference is impossible counts as 0.

    Returns:
        The loss, or [B] of them. It is +inf, with no gradient, where no path fits the reference.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> ssvm.mce_loss(space, torch.tensor([[0, 1, 1]]))
        tensor(0.8750)
    """
    _check(space, reduction, slope=slope)
    refuse_wildcard(reference, "mce_loss")
    if not isinstance(slope, Tensor) and slope == 0:
        raise ValueError("slope must be above 0")
    # A gentle slope magnifies a small P(others), so rounding must not pass for one.
    wide = totals.in_float64(space)
    correct = totals.log_total(wide.restrict(reference))
    total = totals.log_total(wide)
    gap = _gap(total, correct, None)
    gap = torch.where(gap > 1e-14 * (1 + total.abs()), gap, 0)
    loss = torch.sigmoid(by_sequence("slope", slope, gap) * (gap + _log_remainder(gap)))
    return _reduce(_defined(loss, total, correct, space), space, reduction, zero_infinity)


def _check(space: SearchSpace, reduction: str, **amounts: Margin) -> None:
    check_space(space)
    if reduction not in ("mean", "sum", "token_mean", "none"):
        raise ValueError(
            f"reduction must be 'mean', 'sum', 'token_mean' or 'none', not {reduction!r}"
        )
    for name, amount in amounts.items():
        check_factor(name, amount)


def _fused(
    space: SearchSpace,
    reference: Reference,
    margin: Margin,
    maximise: bool,
    reduction: str,
    zero_infinity: bool,
) -> Tensor | None:
    simple = "none" if zero_infinity or reduction == "token_mean" else reduction
    loss = totals.fused_loss(space, reference, margin, maximise, simple)
    if loss is None or loss.dim() == 0:
        return loss
    return _reduce(loss, space, reduction, zero_infinity)


def _over_sequences(
    loss: Callable[..., Tensor],
    space: SearchSpace,
    reference: Reference,
    cost: EditCost,
    reduction: str,
    zero_infinity: bool,
) -> Tensor:
    choice = as_choice(space, reference, cost)
    losses = loss(choice.space, choice.reference, reduction="none", cost=choice.cost)
    return _reduce(totals.in_score_dtype(space, losses), space, reduction, zero_infinity)


def _gap(everything: Tensor, correct: Tensor, cost: Cost) -> Tensor:
    gap = torch.where((everything + correct).isfinite(), everything - correct, 0)
    return _not_negative(gap, cost)


def _not_negative(loss: Tensor, cost: Cost) -> Tensor:
    """A loss below 0 is rounding, unless the caller's own cost is negative somewhere."""
    if not isinstance(cost, Tensor):
        return clamp_rounding(loss)
    return torch.where((cost < 0).any(), loss, clamp_rounding(loss))


def _log_remainder(gap: Tensor) -> Tensor:
    """log(1 - exp(-gap)): the log of the share of the paths that are not the reference's."""
    some = gap > 0
    return torch.where(some, torch.log(-torch.expm1(-torch.where(some, gap, 1))), -math.inf)


def _defined(loss: Tensor, everything: Tensor, correct: Tensor, space: SearchSpace) -> Tensor:
    """NaN where a score is, and otherwise +inf where the reference has no path."""
    fallback = torch.where(everything.isnan() | correct.isnan(), math.nan, math.inf)
    return totals.in_score_dtype(
        space, torch.where((everything + correct).isfinite(), loss, fallback)
    )


def _reduce(loss: Tensor, space: SearchSpace, reduction: str, zero_infinity: bool) -> Tensor:
    if zero_infinity:
        loss = torch.where(loss == math.inf, 0, loss)
    if reduction == "none":
        return loss
    if reduction == "token_mean":
        return loss.sum() / totals.kept_frames(space).sum().clamp_min(1)
    return loss.mean() if reduction == "mean" and loss.shape[0] else loss.sum()
