"""min(det(L o G)) by OpenFst's general algorithms, to check the compiler against."""

import math

import kaldifst

from ssvm_torch.language.compiler import match_words
from ssvm_torch.language.graphs import BETWEEN, GraphBuilder
from ssvm_torch.language.ngrams import BEGIN, END, conditional

BACKOFF, FIRST = 1, 2  # OpenFst's label 0 is epsilon; units and words are numbered from 2


def grammar(compiler, lexicon, ngrams):
    numbers, builder = match_words(lexicon, ngrams), GraphBuilder()
    words = {i: (lexicon.words[i], lexicon.entries[lexicon.words[i]]) for i in numbers.values()}
    if compiler.silence_probability:
        words[BETWEEN] = None, {("sil",): compiler.silence_probability}
    rows = [f"0 0 {BACKOFF} {BACKOFF} 0"]  # source, target, input, output, cost
    for number, (word, variants) in words.items():
        first = len(builder.arcs)
        for phones, probability in variants.items():
            labels = (
                compiler.tying.labels(word, phones) if compiler.labelled else [()] * len(phones)
            )
            spelt = [compiler.numbers[x] for x in phones]
            builder.add_word(0, 0, number, spelt, labels, math.log(probability))
        arcs = zip(builder.arcs[first:], builder.weights[first:], strict=True)
        for (source, target, unit), weight in arcs:
            output = number + FIRST if source == 0 and number != BETWEEN else 0
            rows.append(f"{source} {target} {unit + FIRST} {output} {-weight}")
    lexicon_fst = kaldifst.compile("\n".join([*rows, "0\n"]), keep_state_numbering=True)
    kaldifst.arcsort(lexicon_fst, "olabel")
    fst = kaldifst.compose(lexicon_fst, grammar_fst(ngrams, numbers))
    deleter = kaldifst.compile(
        "".join(f"0 0 {x + FIRST} 0\n" for x in (-1, *numbers.values())) + "0\n"
    )
    kaldifst.arcsort(deleter, "ilabel")
    fst = kaldifst.compose(fst, deleter, match_side="right")
    kaldifst.determinize_star(fst, 1e-5)
    kaldifst.minimize_encoded(fst, 1e-5)
    return from_fst(fst, builder)


def grammar_fst(ngrams, numbers):
    order, ngrams = max(map(len, ngrams)), dict(ngrams)
    histories = dict.fromkeys(x[:n] for x in ngrams for n in range(len(x)))
    for history in histories:
        if history and history not in ngrams:  # pruning can leave an n-gram without its prefix
            ngrams[history] = conditional(ngrams, history), 0.0
    histories |= dict.fromkeys(
        x for x, (_, backoff) in ngrams.items() if backoff and len(x) < order
    )
    first = (BEGIN,) if (BEGIN,) in histories else ()
    states = {x: i for i, x in enumerate(dict.fromkeys([first, *histories]))}

    def state(words):
        return next(states[words[i:]] for i in range(len(words) + 1) if words[i:] in states)

    rows = [f"{i} {state(x[1:])} {BACKOFF} {-ngrams[x][1]}" for x, i in states.items() if x]
    for words, (score, _) in ngrams.items():
        if words[-1] == END and score > -math.inf:
            rows.append(f"{states[words[:-1]]} {-score}")
        elif words[-1] in numbers and score > -math.inf:
            rows.append(
                f"{states[words[:-1]]} {state(words)} {numbers[words[-1]] + FIRST} {-score}"
            )
    if all(x[-1] != END for x in ngrams):
        rows.append(f"{states[()]} 0")
    fst = kaldifst.compile("\n".join(rows) + "\n", acceptor=True, keep_state_numbering=True)
    fst.start = 0
    kaldifst.arcsort(fst, "ilabel")
    return fst


def from_fst(fst, units):
    builder, finals, backoffs = GraphBuilder(fst.num_states), {}, {}
    builder.units, swap = units.units, {fst.start: 0, 0: fst.start}
    for state in range(fst.num_states):
        source = swap.get(state, state)
        finals[source] = -fst.final(state).value
        for arc in kaldifst.ArcIterator(fst, state):
            target, weight = swap.get(arc.nextstate, arc.nextstate), -arc.weight.value
            if arc.ilabel == BACKOFF:
                backoffs[source] = target, weight
            else:
                builder.arcs.append((source, target, arc.ilabel - FIRST))
                builder.weights.append(weight)
    return builder.finish(finals, backoffs)
