"""Word lattices with phone marks: their best paths, their posteriors, and their search space."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.errors import InputError
from ssvm_torch.formats.slf import Link, Slf
from ssvm_torch.language.confusions import Alternative, to_slots
from ssvm_torch.language.lexicon import MARKS
from ssvm_torch.spaces import Lattice, checks


class _Tables(NamedTuple):
    """One lattice, as the arguments of a `Lattice`."""

    arcs: torch.Tensor  # [A, 4]: source, target, label, word
    weights: torch.Tensor  # [A]
    times: torch.Tensor  # [S]
    start: torch.Tensor  # [S]
    end: torch.Tensor  # [S]


class WordLattice(Slf):
    """A graph of competing word sequences for one recording, with their times and scores.

    A word model's `lattice(audio)` makes one. `read` and `write` use HTK's Standard Lattice Format
    (SLF). The arguments are also its attributes.

    Args:
        times: Each node's time, in seconds. Paths run from the first node to the last.
        links: Each has a `source` and a later `target` node, a `word` (None for silence),
            `acoustic` and `language` scores in natural logs, and `phones`, each with a `label`, a
            `duration` in seconds and an `acoustic` score.
        acoustic_scale: The factor on each link's acoustic score.
        language_scale: The factor on each link's language score.
        word_score: What is added for each link that has a word: minus the insertion penalty.
        name: The utterance's name.

    Example:
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.formats.slf import Link
        >>> links = Link(0, 1, "to", acoustic=-1.0), Link(0, 1, "two", acoustic=-2.0)
        >>> lattice = ssvm.WordLattice(times=(0.0, 0.03), links=links)
        >>> [(score, [link.word for link in path]) for score, path in lattice.nbest(2)]
        [(-1.0, ['to']), (-2.0, ['two'])]
        >>> [round(x, 2) for x in lattice.posteriors()]
        [0.73, 0.27]
        >>> lattice.space(words=["two", "to"]).viterbi().labels.tolist()
        [[1, 1, 1]]
        >>> lattice.write("to.slf")
        >>> ssvm.WordLattice.read("to.slf") == lattice
        True
    """

    def nbest(self, n: int) -> list[tuple[float, tuple[Link, ...]]]:
        """Finds the best-scoring different word sequences.

        Args:
            n: The most sequences to return.

        Returns:
            For each sequence, best first, the score and the links of its best path.
        """
        checks.check_count("n", n)
        leaving = self._leaving()
        backward_scores = self._backward(max)
        # An A* search. Word sequences are numbered as they appear, and links are chained backward.
        prefixes: dict[tuple[int, str], int] = {}
        order = itertools.count(0, -1)
        seen = set()
        found: list[tuple[float, tuple[Link, ...]]] = []
        heap: list[tuple[float, int, float, int, int, tuple]] = [
            (-backward_scores[0], next(order), 0.0, 0, 0, ())
        ]
        while heap and len(found) < n:
            _, _, score, node, prefix, chain = heapq.heappop(heap)
            if (node, prefix) in seen or backward_scores[node] == -math.inf:
                continue
            seen.add((node, prefix))
            if node == len(self.times) - 1:
                found.append((score, tuple(_unchain(chain))[::-1]))
            for link in leaving[node]:
                word = _spoken(link)
                total = score + self.score(link)
                longer = prefixes.setdefault((prefix, word), len(prefixes) + 1) if word else prefix
                entry = (
                    -total - backward_scores[link.target],
                    next(order),
                    total,
                    link.target,
                    longer,
                )
                heapq.heappush(heap, (*entry, (link, chain)))
        return found

    def posteriors(self) -> list[float]:
        """Computes the probability that a path takes each link, by forward-backward.

        Returns:
            One probability for each of `links`, in their order.
        """
        forward_scores = self._forward(_log_add)
        backward_scores = self._backward(_log_add)
        total = backward_scores[0]
        logs = [
            forward_scores[x.source] + self.score(x) + backward_scores[x.target] - total
            for x in self.links
        ]
        return [math.exp(min(x, 0.0)) for x in logs]  # anything above 0 is rounding

    def confusion_network(self) -> list[list[Alternative]]:
        """Lines the competing words up in slots, so that every path takes at most one from each.

        Returns:
            The slots in order of time. Each lists named tuples of `word`, `posterior`, `start` and
            `end`, the likeliest first. None stands for no word. The posteriors add up to 1.
        """
        return to_slots(
            [
                Alternative(link.word, x, self.times[link.source], self.times[link.target])
                for link, x in zip(self.links, self.posteriors(), strict=True)
                if _spoken(link)
            ]
        )

    def space(
        self,
        words: Sequence[str] | None = None,
        phones: Sequence[str] | None = None,
        frame_shift: float = 0.01,
    ) -> Lattice:
        """Makes a search space of this lattice, for the losses and for rescoring.

        Args:
            words: The vocabulary. If it is given, a `Transcript` holds indices into it, and
                ignores silence. Without `phones`, each link is one arc, labelled by its word's
                index, and silence has the label `len(words)`.
            phones: The phone set. If it is given, each phone mark is one arc, labelled by its
                index. At least one of `words` and `phones` is needed.
            frame_shift: The seconds from one frame to the next.

        Returns:
            A `Lattice` with a batch of one, in float64. Its weights are the links' scores, and its
            emissions are 0.
        """
        return self.batch([self], words, phones, frame_shift)

    @staticmethod
    def batch(
        lattices: Sequence["WordLattice"],
        words: Sequence[str] | None = None,
        phones: Sequence[str] | None = None,
        frame_shift: float = 0.01,
    ) -> Lattice:
        """Makes one search space of several lattices.

        Args:
            lattices: B lattices, of any lengths.
            words: The vocabulary. If it is given, a `Transcript` holds indices into it, and
                ignores silence. Without `phones`, each link is one arc, labelled by its word's
                index, and silence has the label `len(words)`.
            phones: The phone set. If it is given, each phone mark is one arc, labelled by its
                index. At least one of `words` and `phones` is needed.
            frame_shift: The seconds from one frame to the next.

        Returns:
            A `Lattice` with a batch of B, in float64. Its weights are the links' scores, and its
            emissions are 0.
        """
        if words is None and phones is None:
            raise ValueError("words or phones must list the labels")
        by_word, by_phone = (
            x if x is None else {y: i for i, y in enumerate(x)} for x in (words, phones)
        )
        tables = [lattice._tables(by_word, by_phone, frame_shift) for lattice in lattices]
        arcs, weights, times, start, end = (
            pad_sequence(list(column), batch_first=True, padding_value=fill)
            for column, fill in zip(
                zip(*tables, strict=True), (-1, 0, 0, -math.inf, -math.inf), strict=True
            )
        )
        lengths = times.amax(1)
        size = len(words or ()) + 1 if phones is None else len(phones)
        emissions = weights.new_zeros(len(lattices), int(lengths.max()), size)
        return Lattice(
            emissions, arcs[..., : 3 if words is None else 4], weights, times, lengths, start, end
        )

    def _leaving(self) -> list[list[Link]]:
        leaving: list[list[Link]] = [[] for _ in self.times]
        for link in self.links:
            leaving[link.source].append(link)
        return leaving

    def _forward(self, combine: Callable[[float, float], float]) -> list[float]:
        """The combined score of the paths from the first node to each node."""
        totals = [-math.inf] * len(self.times)
        totals[0] = 0.0
        for link in sorted(self.links, key=lambda x: x.source):
            through = totals[link.source] + self.score(link)
            totals[link.target] = combine(totals[link.target], through)
        return totals

    def _backward(self, combine: Callable[[float, float], float]) -> list[float]:
        """The combined score of the paths from each node to the last node."""
        totals = [-math.inf] * len(self.times)
        totals[-1] = 0.0
        for link in sorted(self.links, key=lambda x: x.source, reverse=True):
            through = totals[link.target] + self.score(link)
            totals[link.source] = combine(totals[link.source], through)
        return totals

    def _timed_links(self, times: list[int]) -> tuple[list[list[tuple[Link, float]]], list[float]]:
        """Each node's links that take frames, with their scores, and each node's final score.

        A link of no frames is joined to the links after it, or else to the end.
        """
        links = self._leaving()
        end = [-math.inf] * (len(times) - 1) + [0.0]
        leaving: list[list[tuple[Link, float]]] = [[] for _ in times]
        for node in reversed(range(len(times))):
            for link in links[node]:
                score = self.score(link)
                if times[link.target] > times[node]:
                    leaving[node].append((link, score))
                elif _spoken(link):
                    raise InputError(f"the lattice's word {link.word!r} is shorter than a frame")
                else:
                    leaving[node] += [(later, score + x) for later, x in leaving[link.target]]
                    end[node] = max(end[node], score + end[link.target])
        return leaving, end

    def _tables(
        self, words: dict[str, int] | None, phones: dict[str, int] | None, shift: float
    ) -> _Tables:
        times = [round((x - self.times[0]) / shift) for x in self.times]
        leaving, end = self._timed_links(times)
        arcs = []
        weights = []
        for node, (link, score) in ((i, x) for i, row in enumerate(leaving) for x in row):
            spoken = _spoken(link)
            word = _number(words, spoken) if spoken and words is not None else -1
            if phones is None:
                label = word if spoken else len(words or ())
            elif not link.phones:
                raise InputError(f"the lattice's link for {link.word!r} has no phone marks")
            else:
                # Each phone but the last leads to a new node. The last takes the remaining score.
                for phone in link.phones[:-1]:
                    times.append(times[node] + round(phone.duration / shift))
                    arcs.append((node, len(times) - 1, _number(phones, phone.label), -1))
                    weights.append(self.acoustic_scale * phone.acoustic)
                    node = len(times) - 1
                    score -= weights[-1]
                label = _number(phones, link.phones[-1].label)
            arcs.append((node, link.target, label, word))
            weights.append(score)
        rest = [-math.inf] * len(times)
        scores = (weights, [0.0, *rest[1:]], end + rest[len(end) :])
        weight_table, *edges = (torch.tensor(x, dtype=torch.float64) for x in scores)
        return _Tables(
            torch.tensor(arcs, dtype=torch.int64).view(-1, 4),
            weight_table,
            torch.tensor(times),
            *edges,
        )


def _log_add(first: float, second: float) -> float:
    low, high = sorted([first, second])
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


def _spoken(link: Link) -> str | None:
    return None if link.word is None or link.word.casefold() in MARKS else link.word


def _number(numbers: dict[str, int], name: str) -> int:
    if name not in numbers:
        raise InputError(f"the lattice holds {name!r}, which the given words or phones lack")
    return numbers[name]


def _unchain(chain: tuple) -> Iterator[Link]:
    while chain:
        link, chain = chain
        yield link
