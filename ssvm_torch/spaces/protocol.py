"""The four methods that make any object a search space."""

from typing import Any, Protocol

from torch import Tensor

from ssvm_torch.spaces.space import Space

_METHODS = ("viterbi", "log_partition", "restrict", "augment")


class SearchSpace(Protocol):
    """What the hinge, softmax-margin and CML losses, the modules and the solvers ask of a space.

    A class need not inherit from this one. Having the four methods is enough.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space: ssvm.SearchSpace = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> labels = torch.tensor([[0, 1, 1]])
        >>> space.augment(labels).viterbi().score - space.restrict(labels).viterbi().score
        tensor([3.])
    """

    def viterbi(self) -> Any:
        """Finds the best path of each sequence.

        Returns:
            A `Path`, or any object with `labels` [B, T] and a differentiable `score` [B].
        """

    def log_partition(self) -> Tensor:
        """Sums over all paths.

        Returns:
            [B], the differentiable log of the sum of exp(score).
        """

    def restrict(self, reference: Any) -> "SearchSpace":
        """Keeps the paths that agree with a reference.

        Args:
            reference: Whatever the loss was given, usually frame labels [B, T].

        Returns:
            The space of those paths.
        """

    def augment(self, reference: Any, margin: float = 1.0, cost: Any = None) -> "SearchSpace":
        """Adds to each path's score its cost against a reference.

        Args:
            reference: As for `restrict`.
            margin: Multiplies the cost.
            cost: Whatever the loss was given. It is passed only if that is not None.

        Returns:
            The space with those scores.
        """


def is_native(space: Any) -> bool:
    """Whether the kernels may answer for a space directly, as they may not if it overrides them."""
    kind = type(space)
    return isinstance(space, Space) and (
        kind.__module__.startswith(__package__)
        or all(getattr(kind, name) is getattr(Space, name) for name in _METHODS)
    )


def check_space(space: Any) -> None:
    if isinstance(space, Space):
        return
    if missing := [name for name in _METHODS if not callable(getattr(space, name, None))]:
        raise TypeError(
            f"space must be a search space such as Chain, or have the methods "
            f"{', '.join(_METHODS)}; {type(space).__name__} lacks {', '.join(missing)}"
        )


def check_native(space: Any, user: str) -> Space:
    if not is_native(space):
        raise TypeError(
            f"space must be a search space of ssvm_torch, such as Chain, for {user}, "
            f"not {type(space).__name__}"
        )
    return space
