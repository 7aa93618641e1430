"""Sends a search straight to the kernels if `eager` can serve it, and otherwise to an operator.

The scores and the structure are as a space holds them: a shared score may lack its batch axis, and
the structure its lengths.
"""

from torch import Tensor

from ssvm_torch import torch_private
from ssvm_torch.ops import cuda, eager, library
from ssvm_torch.ops.gradients import Terms, fits_at_once, make_problem, sums_transitions


def best_path(search: str, scores: Terms, structure: Terms, margin: float) -> Terms:
    """The best paths' `labels`, `starts` and `values`, and over arcs their codes as `paths`."""
    if eager.serves(scores) and not eager.needs_gradient(scores):
        return eager.best(search, scores, structure, margin)
    problem = make_problem(search, scores, structure, margin)
    totals, codes, labels, starts = library.paths(*problem, None, None)
    values = totals.to(scores["emissions"].dtype)
    return {"labels": labels, "starts": starts, "values": values, "paths": codes}


def log_total(search: str, scores: Terms, structure: Terms, margin: float) -> Tensor:
    """log Z, [B] in float64."""
    emissions = scores["emissions"]
    if (
        emissions.is_cuda
        and eager.is_plain(scores.values())
        and not cuda.has_kernels(emissions.device)
    ):
        # The operator would take every score's gradient, which for a large graph is far slower.
        cuda.warn_of_copies(emissions.device)
        copies = ({name: x.cpu() for name, x in group.items()} for group in (scores, structure))
        return log_total(search, next(copies), next(copies), margin).to(emissions.device)
    learnt = {name: x for name, x in scores.items() if name == "emissions" or x.requires_grad}
    if eager.serves(scores) and fits_at_once(learnt):
        return eager.reduce(search, "total", scores, structure, margin, "totals")
    problem = make_problem(search, scores, structure, margin)
    return library.log_sum(*problem, _takes_gradients_now(scores))[0]


def loss(
    search: str,
    scores: Terms,
    structure: Terms,
    margin: float,
    maximise: bool,
    reduction: str,
    costly_copy: bool = False,
) -> Tensor:
    """The hinge loss if `maximise`, or else the softmax-margin loss, under the Hamming cost.

    It is [B], or one number if the same call has taken the "mean" or "sum" of `reduction`.

    Gradients that are taken now for a loss of [B] are copied in the backward pass. `costly_copy`
    says that searching again there is quicker.
    """
    reduced = reduction != "none"
    direct = (reduced or not costly_copy) and eager.serves(scores)
    if direct and (
        fits_at_once(scores) or (reduced and sums_transitions(search, scores, structure))
    ):
        function = "best_gap" if maximise else "total_gap"
        form = reduction if reduced else "values"
        return eager.reduce(search, function, scores, structure, margin, form)
    problem = make_problem(search, scores, structure, margin)
    return library.gap(*problem, maximise, not costly_copy and _takes_gradients_now(scores))[0]


def _takes_gradients_now(scores: Terms) -> bool:
    """Whether to take them while the forward pass is still in the cache."""
    wanted = eager.needs_gradient(scores)
    return wanted and not torch_private.transforming() and fits_at_once(scores)
