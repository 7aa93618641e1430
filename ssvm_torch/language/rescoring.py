"""Replaces a lattice's language scores by those of an n-gram model, with exact back-off.

Each node is split into one for each history that reaches it, and that the model can tell apart.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Iterable
from typing import Any, Self

from ssvm_torch.errors import InputError
from ssvm_torch.formats.ngram_table import Ngrams, unigrams
from ssvm_torch.formats.slf import Link
from ssvm_torch.language.automaton import Histories
from ssvm_torch.language.compiler import match_words
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import MARKS, UNKNOWN, Lexicon
from ssvm_torch.language.ngrams import END

log = logging.getLogger(__name__)

_ABSENT = -1  # the number of a word that the model lacks
_ROUNDING = 1e-6  # one path's score, summed in two orders, can differ by so much

# A link between split nodes: source, target, the link it came from, its language and total scores.
_Arc = tuple[int, int, Link, float, float]


class Rescorer:
    """Rescores lattices of a lexicon's words.

    A link's new language score is the log of its word's probability, of its pronunciation's, and
    at the end of a path of the sentence end's. A silence has `silence_probability`.

    A word that the model lacks is its `<unk>`. If it has none, the word scores as if it were a
    unigram as rare as the model's rarest, and the next word has no history. Which of the `expected`
    words, by default the whole lexicon, are lacking is logged.
    """

    def __init__(
        self,
        ngrams: Ngrams,
        lexicon: Lexicon,
        silence_probability: float,
        expected: Iterable[str] | None = None,
    ) -> None:
        self.histories = Histories(ngrams)
        self.lexicon = lexicon
        self.silence = math.log(silence_probability) if silence_probability else -math.inf
        self.ngrams = table = self.histories.table
        matched = match_words(lexicon, table)
        if not matched:
            raise InputError("the rescoring model and the lexicon have no word in common")
        self.numbers = {lexicon.words[i]: table.numbers[word] for word, i in matched.items()}
        possible = {
            word: score
            for word in unigrams(table)
            if (score := self.histories.step(0, table.numbers[word])[0]) > -math.inf
        }
        unknown = next((x for x in possible if x.casefold() == UNKNOWN), None)
        self.unknown = _ABSENT if unknown is None else table.numbers[unknown]
        self.rarest = min((x for w, x in possible.items() if w.casefold() not in MARKS), default=0)
        words = lexicon.words[:-1] if expected is None else expected
        if missing := [x for x in words if x not in self.numbers]:
            log.warning(
                "The rescoring model lacks %d words, which score as %s: %s",
                len(missing),
                f"its {unknown}" if unknown else "its rarest unigram",
                ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else ""),
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __call__(self, lattice: WordLattice, beam: float = math.inf) -> WordLattice | None:
        """The links on paths within `beam` of the new best. None if the model forbids them all."""
        arcs, nodes, forward = self._expand(lattice)
        final = nodes[-1].get(0)
        if final is None:
            log.warning("The rescoring model forbids every path of a lattice")
            return None
        backward = [-math.inf] * len(forward)
        kept: list[_Arc] = []
        backward[final] = 0.0
        least = forward[final] - beam - _ROUNDING
        for arc in reversed(arcs):
            source, target, _, _, score = arc
            rest = score + backward[target]
            if rest > -math.inf and forward[source] + rest >= least:
                backward[source] = max(backward[source], rest)
                kept.append(arc)
        times: list[float] = []
        numbers = {}
        for time, states in zip(lattice.times, nodes, strict=True):
            for state in states.values():
                if backward[state] > -math.inf:
                    numbers[state] = len(times)
                    times.append(time)
        links = tuple(
            Link(numbers[source], numbers[target], link.word, link.acoustic, language, link.phones)
            for source, target, link, language, _ in reversed(kept)
        )
        return dataclasses.replace(lattice, times=tuple(times), links=links)

    def _expand(self, lattice: WordLattice) -> tuple[list[_Arc], list[dict[int, int]], list[float]]:
        """The arcs in order, each node's state for each history, and the best score to each."""
        nodes: list[dict[int, int]] = [{} for _ in lattice.times]
        nodes[0][self.histories.start] = 0
        forward = [0.0]
        arcs: list[_Arc] = []
        step = functools.cache(self._step)
        end = self.ngrams.numbers.get(END)
        if len(nodes) == 1:
            return arcs, [{0: 0}], forward
        for link in sorted(lattice.links, key=lambda x: x.source):
            word, prior = self._word(link)
            others = lattice.score(link._replace(language=0.0))
            arrived = nodes[link.target]
            for history, source in nodes[link.source].items():
                language, history = (0.0, history) if word is None else step(history, word)
                language += prior
                if link.target == len(nodes) - 1:
                    if end is not None:
                        language += step(history, end)[0]
                    history = 0
                if language == -math.inf:
                    continue
                score = others + lattice.language_scale * language
                if (target := arrived.setdefault(history, len(forward))) == len(forward):
                    forward.append(forward[source] + score)
                elif forward[source] + score > forward[target]:
                    forward[target] = forward[source] + score
                arcs.append((source, target, link, language, score))
        return arcs, nodes, forward

    def _step(self, history: int, word: int) -> tuple[float, int]:
        return self.histories.step(history, word, self.rarest if word == _ABSENT else -math.inf)

    def _word(self, link: Link) -> tuple[int | None, float]:
        """The model's number for a link's word, and the log probability of how it is spoken."""
        if link.word is None or link.word.casefold() in MARKS:
            return None, self.silence if link.phones else 0.0
        entry = link.word if link.word in self.lexicon.numbers else self.lexicon.find(link.word)
        variants = self.lexicon.pronunciations(entry) if entry else {}
        phones = tuple(x.label for x in link.phones)
        probability = variants.get(phones) if phones else max(variants.values(), default=None)
        if probability is None:
            spoken = f" as {' '.join(phones)}" if entry else ""
            raise InputError(f"the lattice holds {link.word!r}{spoken}, which the lexicon lacks")
        return self.numbers.get(entry or UNKNOWN, self.unknown), math.log(probability)
