"""Whether a graph that was read from a file is whole, and belongs to a lexicon."""

from collections.abc import Sequence

from torch import Tensor

from ssvm_torch.language.graphs import BETWEEN, PhoneGraph
from ssvm_torch.language.lexicon import Lexicon


def check_graph(graph: PhoneGraph, phones: int, labels: int) -> None:
    """Raises if a number in it points outside its tables, where a search would follow it."""
    states = len(graph.end)
    units = graph.unit_columns
    sizes = [
        (graph.arcs.shape, (len(graph.weights), 3)),
        (graph.backoff_targets.shape, (states,)),
        (graph.backoff_weights.shape, (states,)),
    ]
    whole = (
        all(found == wanted for found, wanted in sizes)
        and _within(graph.arcs[:, :2], 0, states)
        and _within(graph.arcs[:, 2], 0, len(graph.units))
        and _within(graph.backoff_targets, -1, states)
        and _within(units.phones, 0, phones)
        and _within(units.labels, 0, labels + 1)  # the last is garbage
        and bool((units.words >= BETWEEN).all())
    )
    if not whole:
        raise ValueError("its graph names a state, a phone or a label that it does not have")


def spells(graph: PhoneGraph, lexicon: Lexicon, phones: Sequence[str]) -> bool:
    """Whether each of its words ends in a phone that the lexicon's word of that number ends in."""
    units = graph.unit_columns
    ends = units.words >= 0
    for word, phone in set(
        zip(units.words[ends].tolist(), units.phones[ends].tolist(), strict=True)
    ):
        if word >= len(lexicon.words):
            return False
        if all(x[-1] != phones[phone] for x in lexicon.pronunciations(lexicon.words[word])):
            return False
    return True


def _within(x: Tensor, low: int, end: int) -> bool:
    return not x.numel() or (low <= int(x.min()) and int(x.max()) < end)
