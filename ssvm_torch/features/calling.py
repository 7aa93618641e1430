"""Calls a user's network with the lengths of its sequences, if it takes them."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

# An optional second argument with one of these in its name is something else than lengths.
_NOT_LENGTHS = ("mask", "hx", "h0", "hidden", "state")


def with_lengths(network: Callable[..., Any], inputs: Any, lengths: Tensor | None) -> Any:
    """`network(inputs, lengths)`, or `network(inputs)` if it has no argument for them."""
    inner = getattr(network, "_orig_mod", network)  # what torch.compile has wrapped
    function = inner.forward if isinstance(inner, nn.Module) else inner
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in function
        return network(inputs)
    if any(x.name == "lengths" and x.kind != x.POSITIONAL_ONLY for x in arguments):
        return network(inputs, lengths=lengths)
    if any(x.kind == x.VAR_POSITIONAL for x in arguments[:2]):
        return network(inputs, lengths)
    if len(arguments) < 2 or (second := arguments[1]).kind >= second.KEYWORD_ONLY:
        return network(inputs)
    other = second.default is not second.empty and any(x in second.name for x in _NOT_LENGTHS)
    return network(inputs) if other else network(inputs, lengths)
