"""A CTC space or a transducer as a choice among a few label sequences, as in MWER training.

An edit distance is no sum along a path, so no search can add it. Instead the transcript and its
rivals become the labels of a chain of one frame, on which every loss works as usual.
"""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.spaces.comparing import transcript_rows
from ssvm_torch.spaces.costs import EditCost
from ssvm_torch.spaces.ctc import Ctc
from ssvm_torch.spaces.references import Reference, Transcript
from ssvm_torch.spaces.segmental import Chain
from ssvm_torch.spaces.transducer_search import TransducerSearch

Rivals = list[list[list[int]]]  # the label sequences of each of a batch's sequences


class Choice(NamedTuple):
    """The arguments of a loss. Label 0 is the transcript."""

    space: Chain  # of float64 scores [B, 1, 1 + nbest], which are -inf where there is no rival
    reference: Tensor
    cost: Tensor


def as_choice(space: Any, reference: Reference, cost: EditCost) -> Choice:
    if not isinstance(space, (Ctc, TransducerSearch)):
        kind = type(space).__name__
        raise TypeError(f"cost is an EditCost, which needs a Ctc or a TransducerSearch, not {kind}")
    if not isinstance(reference, Transcript):
        kind = type(reference).__name__
        raise TypeError(f"cost is an EditCost, which needs a Transcript as reference, not {kind}")
    size = space._sizes["C"] if isinstance(space, Ctc) else math.inf
    if cost.separator is not None and (cost.separator >= size or cost.separator == space._blank):
        raise ValueError(f"separator is {cost.separator}, which is the blank or no label")
    if cost.decoder is not None:
        if not isinstance(space, Ctc):
            raise TypeError("cost has a decoder, which needs a Ctc, not a TransducerSearch")
        space = space._without_rivals()
    own = space.restrict(reference)._log_sum()
    said = transcript_rows(space, reference)
    rows = [
        [wanted, *(x for x in found if x != wanted)]
        for wanted, found in zip(said, _rivals(space, cost), strict=True)
    ]
    columns = range(1, max(map(len, rows), default=1))
    scores = torch.stack([own, *(_totals(space, rows, i) for i in columns)], 1)

    def table(values: list[list[float]]) -> Tensor:
        padded = [[*row, *[0.0] * (scores.shape[1] - len(row))] for row in values]
        return scores.new_tensor(padded).view(scores.shape)

    if cost.decoder is not None:
        scores = scores + table([_text_scores(space, cost.decoder, row) for row in rows])
    distances = table([_distances(row, cost.separator) for row in rows])
    transitions = scores.new_zeros(scores.shape[1], scores.shape[1])
    labels = scores.new_zeros(len(scores), 1, dtype=torch.int64)
    return Choice(Chain(scores[:, None], transitions), labels, distances[:, None])


def _rivals(space: Ctc | TransducerSearch, cost: EditCost) -> Rivals:
    if cost.decoder is None:
        return space._best_labels(cost.nbest)
    # A NaN shows in the loss, as it does under any other cost.
    scores = space._emissions.detach().nan_to_num(0.0, 0.0, -math.inf)
    scores = scores.masked_fill(scores.isneginf().all(2, keepdim=True), 0.0)
    return [[x.tokens for x in row] for row in cost.decoder(scores, space.lengths, cost.nbest)]


def _totals(space: Ctc | TransducerSearch, rows: Rivals, place: int) -> Tensor:
    """[B], the log sum over the alignments of each row's sequence at this place, if it has one."""
    chosen = [torch.tensor(x[place] if place < len(x) else [], dtype=torch.int64) for x in rows]
    labels = pad_sequence(chosen, batch_first=True, padding_value=-1).to(space.lengths.device)
    totals = space.restrict(Transcript(labels, (labels >= 0).sum(1)))._log_sum()
    absent = torch.tensor([place >= len(x) for x in rows], device=totals.device)
    return totals.masked_fill(absent, -math.inf)


def _text_scores(space: Ctc, decoder: Any, sequences: list[list[int]]) -> list[float]:
    """What the decoder adds to each sequence's log probability.

    That is its whole score for a network that is sure of the sequence. One that its lexicon forbids
    gets the lowest of the others'.
    """
    blank = space._blank
    paths = [
        torch.tensor([blank, *(y for x in labels for y in (x, blank))]) for labels in sequences
    ]
    frames = pad_sequence(paths, batch_first=True, padding_value=blank)
    certain = torch.nn.functional.one_hot(frames, space._sizes["C"]).float().log()
    found = [row[0].score if row else -math.inf for row in decoder(certain)]
    lowest = min((x for x in found if x > -math.inf), default=0.0)
    return [max(x, lowest) for x in found]


def _distances(sequences: list[list[int]], separator: int | None) -> list[float]:
    """Of each from the first."""
    from ssvm_torch.spaces.edits import edit_distance  # the other losses need only torch

    def units(labels: list[int]) -> list[Any]:
        if separator is None:
            return labels
        runs = itertools.groupby(labels, lambda x: x == separator)
        return [tuple(word) for is_separator, word in runs if not is_separator]

    wanted = units(sequences[0])
    return [float(edit_distance(wanted, units(x))) for x in sequences]
