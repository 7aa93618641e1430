"""Compiles a lexicon and a grammar into min(det(L o G)), with kaldifst."""

import logging
import math
from collections.abc import Sequence

import kaldifst

from ssvm_torch import limits
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import Ngrams
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.language import ngrams as lm
from ssvm_torch.language.graphs import BETWEEN, GraphBuilder, PhoneGraph
from ssvm_torch.language.lexicon import GARBAGE, MARKS, SILENCE, UNKNOWN, Lexicon
from ssvm_torch.language.tying import Tying

log = logging.getLogger(__name__)

_BACKOFF, _FIRST = 1, 2  # OpenFst's label 0 is epsilon; units and words are numbered from 2
_DELTA = 1e-5  # weights this close count as equal


class Compiler:
    """Builds `PhoneGraph`s. A silence around words has `silence_probability`; 0 allows none."""

    def __init__(self, tying: Tying, silence_probability: float = 0.5) -> None:
        self.tying, self.silence_probability = tying, silence_probability
        self.phones = [*tying.trees, GARBAGE]
        self.numbers = {phone: i for i, phone in enumerate(self.phones)}

    def sentence(self, words: Sequence[tuple[str | None, Pronunciations]]) -> PhoneGraph:
        """The given words in order. Each is named by its position."""
        builder = GraphBuilder(len(words) + 1)
        for i, (word, variants) in enumerate(words):
            self._add_word(builder, i, i + 1, i, word, variants)
        for i in range(len(words) + 1):
            self._add_silence(builder, i)
        return builder.finish({len(words): 0.0}, {})

    def grammar(self, lexicon: Lexicon, ngrams: Ngrams, garbage: bool = False) -> PhoneGraph:
        """The sentences of a language model. Words are named by their numbers in the lexicon.

        With `garbage`, the model's `<unk>` is spoken as the garbage unit, and otherwise never.
        """
        numbers = match_words(lexicon, ngrams) | (
            {UNKNOWN: lexicon.numbers[UNKNOWN]} if garbage else {}
        )
        if not numbers:
            raise InputError("the language model and the lexicon have no word in common")
        sizes = {
            x: sum(map(len, lexicon.pronunciations(lexicon.words[i]))) for x, i in numbers.items()
        }
        phones, advice = sum(sizes.get(x[-1], 0) for x in ngrams), "; prune the language model"
        limits.check("the graph", phones, limits.GRAPH_PHONES, "phones on its n-grams", advice)
        builder = GraphBuilder()
        rows = [f"0 0 {_BACKOFF} {_BACKOFF} 0"]  # source, target, input, output, cost
        for number in (BETWEEN, *numbers.values()):
            first = len(builder.arcs)
            if number == BETWEEN:
                self._add_silence(builder, 0)
            else:
                word = lexicon.words[number]
                self._add_word(builder, 0, 0, number, word, lexicon.pronunciations(word))
            for (source, target, unit), weight in zip(
                builder.arcs[first:], builder.weights[first:], strict=True
            ):
                output = number + _FIRST if source == 0 and number != BETWEEN else 0
                rows.append(f"{source} {target} {unit + _FIRST} {output} {-weight}")
        lexicon_fst = kaldifst.compile("\n".join([*rows, "0\n"]), keep_state_numbering=True)
        kaldifst.arcsort(lexicon_fst, "olabel")
        fst = _input_side(kaldifst.compose(lexicon_fst, _grammar_fst(ngrams, numbers)))
        kaldifst.determinize_star(fst, _DELTA)
        kaldifst.minimize_encoded(fst, _DELTA)
        return _from_fst(fst, builder)

    def _add_word(
        self,
        builder: GraphBuilder,
        source: int,
        target: int,
        number: int,
        word: str | None,
        variants: Pronunciations,
    ) -> None:
        for phones, probability in variants.items():
            if unknown := [x for x in phones if x not in self.numbers]:
                raise InputError(
                    f"the lexicon gives {word!r} the phone {unknown[0]!r}, which the model lacks"
                )
            numbers, labels = [self.numbers[x] for x in phones], self.tying.labels(word, phones)
            builder.add_word(source, target, number, numbers, labels, math.log(probability))

    def _add_silence(self, builder: GraphBuilder, state: int) -> None:
        if self.silence_probability:
            self._add_word(
                builder, state, state, BETWEEN, None, {(SILENCE,): self.silence_probability}
            )


def match_words(lexicon: Lexicon, ngrams: Ngrams, report: bool = True) -> dict[str, int]:
    """The lexicon's number for each word of the model. An exact spelling has first claim."""
    words = [x[0] for x in ngrams if len(x) == 1 and x[0].casefold() not in MARKS | {UNKNOWN}]
    claims = {
        lexicon.find(word): word for word in sorted(words, key=lambda x: x in lexicon.numbers)
    }
    if report and (missing := [word for word in words if lexicon.find(word) is None]):
        shown = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
        log.info("Left out %d language-model words that the lexicon lacks: %s", len(missing), shown)
    return {word: lexicon.numbers[entry] for entry, word in claims.items() if entry is not None}


def _grammar_fst(ngrams: Ngrams, numbers: dict[str, int]) -> kaldifst.StdVectorFst:
    automaton, labels = lm.to_automaton(ngrams), {word: i + _FIRST for word, i in numbers.items()}
    rows = [
        f"{source} {target} {_BACKOFF if word is None else labels[word]} {-weight}"
        for source, target, word, weight in automaton.arcs
        if (word is None or word in labels) and weight > -math.inf
    ]
    rows += (
        f"{state} {-weight}" for state, weight in automaton.finals.items() if weight > -math.inf
    )
    fst = kaldifst.compile("\n".join(rows) + "\n", acceptor=True, keep_state_numbering=True)
    fst.start = 0
    kaldifst.arcsort(fst, "ilabel")
    return fst


def _input_side(fst: kaldifst.StdVectorFst) -> kaldifst.StdVectorFst:
    """Drops the words, which the units already name, by composing with an FST that deletes them."""
    if fst.num_states == 0:
        raise InputError("the language model allows no sentence of the lexicon's words")
    outputs = {
        arc.olabel for state in range(fst.num_states) for arc in kaldifst.ArcIterator(fst, state)
    }
    deleter = kaldifst.compile("".join(f"0 0 {x} 0\n" for x in sorted(outputs - {0})) + "0\n")
    return kaldifst.compose(fst, deleter, match_side="right")


def _from_fst(fst: kaldifst.StdVectorFst, units: GraphBuilder) -> PhoneGraph:
    builder, finals, backoffs = GraphBuilder(fst.num_states), {}, {}
    builder.units, swap = units.units, {fst.start: 0, 0: fst.start}
    for state in range(fst.num_states):
        source = swap.get(state, state)
        finals[source] = -fst.final(state).value
        for arc in kaldifst.ArcIterator(fst, state):
            target, weight = swap.get(arc.nextstate, arc.nextstate), -arc.weight.value
            if arc.ilabel == _BACKOFF:
                backoffs[source] = target, weight
            else:
                builder.arcs.append((source, target, arc.ilabel - _FIRST))
                builder.weights.append(weight)
    return builder.finish(finals, backoffs)
