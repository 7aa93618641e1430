"""Entropy, cross-entropy, KL divergence and other expectations of the distributions over paths.

    E_p[-log q] = log Z_q - E_p[score_q]

All is in float64, since log Z and an expected score are far larger than their difference.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.ops import expectations
from ssvm_torch.spaces.checks import readable
from ssvm_torch.spaces.costs import Terms
from ssvm_torch.spaces.rounding import clamp_rounding

_Space = Any  # a `Space`, whose module imports this one

# The structure that a restriction adds. A space without it has all those paths, and more.
_RESTRICTIONS = ("starts", "transcript", "transcript_lengths", "loops")


def entropy(space: _Space) -> Tensor:
    if _is_plain(space):
        value = expectations.entropy(space._given, space._parts, lambda x: _entropy(space._with(x)))
    else:
        value = _entropy(space)
    return value.to(space._emissions.dtype)


def divergence(space: _Space, other: _Space, relative: bool) -> Tensor:
    """The cross-entropy, or if `relative` that less the entropy."""
    same = _same_paths(space, other)
    dtypes = space._emissions.dtype, other._emissions.dtype

    def general(ours: Terms, theirs: Terms) -> Tensor:
        return _divergence(space._with(ours), other._with(theirs), same, relative)

    alike = dtypes[0] == dtypes[1] and space._given.keys() == other._given.keys()
    if alike and _is_plain(space) and _is_plain(other):
        value = expectations.divergence(space._given, other._given, space._parts, relative, general)
    else:
        value = _divergence(space, other, same, relative)
    return value.to(torch.promote_types(*dtypes))


def expected_sum(space: _Space, terms: Terms) -> tuple[Tensor, Tensor]:
    """As `Space._expect`."""
    cost = terms.get("emissions") if len(terms) == 1 else None
    constant = type(cost) is Tensor and not cost.requires_grad
    if cost is None or not constant or cost.dtype != space._emissions.dtype or not _is_plain(space):
        return space._expect(terms)
    total, expected = expectations.expected_cost(
        space._given, space._parts, cost, lambda x: space._with(x)._expect(terms)[1]
    )
    if math.isnan(total.sum().item()):
        with torch.no_grad():
            total = space._log_sum()
    return total, expected


def _is_plain(space: _Space) -> bool:
    return expectations.serves(space._search, space._given, space._parts)


def _entropy(space: _Space) -> Tensor:
    wide = space._double()
    terms = {name: _finite(x) for name, x in _all_terms(wide).items()}
    total = wide._log_sum()
    expected = wide._expect(terms)[1]
    value = torch.where(total.isfinite(), total - expected, torch.where(total.isnan(), math.nan, 0))
    return clamp_rounding(value)


def _divergence(space: _Space, other: _Space, same: Tensor, relative: bool) -> Tensor:
    p = space._double()
    q = other._double()
    theirs = _all_terms(q)
    value = q._log_sum()
    terms = {name: -_finite(x) for name, x in theirs.items()}
    undefined = value.isnan() | ~same
    if relative:
        for name, x in _all_terms(p).items():
            terms[name] = terms[name] + _finite(x) if name in terms else _finite(x)
        value = value - p._log_sum()
    total, expected = p._expect(terms)
    usual = (total + value).isfinite() & ~_meets_forbidden(p, theirs) & same
    fallback = torch.where(total == -math.inf, 0, math.inf)
    fallback = fallback.masked_fill(undefined | total.isnan(), math.nan)
    return torch.where(usual, clamp_rounding(value + expected), fallback)


def _all_terms(space: _Space) -> Terms:
    """The scores, with the cost or the restriction that the kernel adds to them."""
    if "reference" not in space._parts:
        return dict(space._scores)
    cost = space._hamming(space._structure["reference"], space._margin)
    return space._scores | {"emissions": space._emissions + cost}


def _meets_forbidden(space: _Space, terms: Terms) -> Tensor:
    """[B], whether any path of the space, however unlikely, takes a term of -inf."""
    flags = {name: x.detach().isneginf() for name, x in terms.items()}
    if all(readable(x) and not x.any() for x in flags.values()):
        return torch.zeros_like(space.lengths, dtype=torch.bool)
    uniform = space._with({k: x.detach() - _finite(x.detach()) for k, x in space._scores.items()})
    uniform._margin = min(uniform._margin, 0.0)
    return uniform._plus(flags)._max() > 0


def _same_paths(space: _Space, other: _Space) -> Tensor:
    """[B]. It raises instead of being false, where the values can be read."""
    kind = type(space).__name__
    if any(getattr(other, x, None) != getattr(space, x) for x in ("_search", "_segmental")):
        raise TypeError(f"other must be a {kind} too, not {type(other).__name__}")
    ours, theirs = (
        {name: x for name, x in each._structure.items() if name != "reference"}
        for each in (space, other)
    )
    if space._sizes != other._sizes:
        raise ValueError(f"other must have the sizes {space._sizes}, not {other._sizes}")
    if other.lengths.device != space.lengths.device:
        raise ValueError(f"other is on device {other.lengths.device}, not {space.lengths.device}")
    lone = [x for x in ours if x not in theirs and x not in _RESTRICTIONS]
    lone += [x for x in theirs if x not in ours]
    # A graph without start scores starts in state 0, and so has other paths than one with them.
    if "arcs" in ours and ("start" in space._scores) != ("start" in other._scores):
        lone.append("start")
    if lone:
        raise ValueError(f"other must have the same paths, but only one of the two has {lone[0]}")
    same = torch.ones_like(space.lengths, dtype=torch.bool)
    for name, x in theirs.items():
        if x.shape[1:] == ours[name].shape[1:]:
            differs = x != ours[name]
            same = same & ~(differs.flatten(1).any(1) if x.dim() > 1 else differs)
        if x.shape[1:] != ours[name].shape[1:] or (readable(same) and not same.all()):
            raise ValueError(f"other must have the same paths, but differs in its {name}")
    return same


def _finite(x: Tensor) -> Tensor:
    return torch.where(x.isfinite(), x, 0)
