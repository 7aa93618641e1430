"""A transcript's wildcard, as one label more in the space.

That label scores what all the others do together, less a cost for each frame.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ssvm_torch.spaces import checks
from ssvm_torch.spaces.references import Transcript

_Space = Any  # a `Space`, whose module imports this one


def has_wildcard(reference: Any) -> bool:
    return isinstance(reference, Transcript) and reference.wildcard is not None


def refuse_wildcard(reference: Any, user: str) -> None:
    if has_wildcard(reference):
        raise ValueError(
            f"reference has a wildcard, which {user} does not take; "
            "restrict, log_prob and cml_loss do"
        )


def with_wildcard(space: _Space, transcript: Transcript) -> tuple[_Space, Transcript]:
    """The space with the label C added, and a plain transcript that has it for the wildcard."""
    wildcard = checks.check_integer("reference.wildcard", transcript.wildcard)
    cost = checks.check_amount("reference.wildcard_cost", transcript.wildcard_cost, zero=True)
    if space._search == "arcs":
        raise ValueError(
            "reference has a wildcard, which a Graph, a Lattice and a Ctc with rivals do not take"
        )
    sizes, like = space._sizes, space._emissions
    labels = checks.check_indices("reference.labels", transcript.labels, "BU", sizes, like)
    size = sizes["C"]
    if checks.readable(labels):
        _check_labels(labels, transcript, size)
    # A label C that is not the wildcard stays out of range, for the kernels to find.
    renamed = torch.where(labels == wildcard, size, labels + (labels == size))
    plain = Transcript(renamed, transcript.lengths, transcript.split)
    return space._with(_widened(space, cost)), plain


def _check_labels(labels: Tensor, transcript: Transcript, size: int) -> None:
    width = labels.shape[1]
    lengths = checks.check_lengths("reference.lengths", transcript.lengths, width, labels)
    used = labels[torch.arange(width, device=labels.device) < lengths[:, None]]
    if (wrong := used[(used != transcript.wildcard) & ((used < 0) | (used >= size))]).numel():
        raise ValueError(f"reference.labels holds {wrong[0]}, outside 0 to {size - 1}")


def _widened(space: _Space, cost: float) -> dict[str, Tensor]:
    given = space._given
    wider = {
        name: pad(x, (0, 1, 0, 1) if name in ("transitions", "steps") else (0, 1))
        for name, x in given.items()
        if name not in ("emissions", "segments")
    }
    emissions, inside = given["emissions"], space._inside()
    if "segments" not in given:
        return wider | {"emissions": _with_sum(emissions, inside, cost)}
    frames, longest = given["segments"].shape[1:3]
    firsts, ages = (torch.arange(x, device=inside.device) for x in (frames, longest))
    last = firsts[:, None] + ages
    return wider | {
        "emissions": pad(emissions, (0, 1), value=-cost),
        "segments": _with_sum(given["segments"], last < space.lengths[:, None, None], 0.0),
    }


def _with_sum(scores: Tensor, inside: Tensor, cost: float) -> Tensor:
    """Appends the labels' log-sum less `cost`. Padding and forbidden rows get no NaN gradient."""
    live = inside[..., None] & ~scores.isneginf().all(-1, keepdim=True)
    total = torch.where(live, scores, 0).logsumexp(-1, keepdim=True)
    return torch.cat([scores, torch.where(live, total - cost, -math.inf)], -1)
