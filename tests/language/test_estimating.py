"""Smoothing, mixing and perplexity, against their formulas."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from plain_ngrams import (
    occurrences,
    plain_kneser_ney,
    plain_witten_bell,
    random_sentences,
    worst_total,
)

from ssvm_torch.formats import ngram_table
from ssvm_torch.formats.arpa import parse_arpa
from ssvm_torch.formats.ngram_table import NgramTable
from ssvm_torch.language import mixing
from ssvm_torch.language.kneser_ney import kneser_ney
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.ngrams import BEGIN, END, conditional, estimate
from ssvm_torch.language.perplexity import word_scores
from ssvm_torch.language.texts import set_aside, to_sentences


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    """So that the words after one history lie in several blocks, as in a large model."""
    monkeypatch.setattr(ngram_table, "_NODES", 37)


def numbered(sentences):
    return to_sentences(map(" ".join, sentences))


def spelt(sentences):
    return " ".join(sentences.words[x] for x in sentences.tokens)


def model_of(sentences, order):
    return kneser_ney(numbered(sentences), order).ngrams


def arpa(*sections):
    body = "".join(f"\\{n}-grams:\n{x.replace(';', chr(10))}\n" for n, x in enumerate(sections, 1))
    return parse_arpa(f"\\data\\\n{body}\\end\\\n", Path("other.arpa"))


def probability(ngrams, words):
    """0 for a word that the model lacks, which in a history is <unk>."""
    history = (x if (x,) in ngrams else "<unk>" for x in words[:-1])
    return math.exp(conditional(ngrams, (*history, words[-1])))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_kneser_ney_follows_its_formulas(order):
    sentences = random_sentences(120)
    table, fallback_orders = kneser_ney(numbered(sentences), order)
    assert fallback_orders == []
    ngrams = dict(table.items())
    seen = occurrences(sentences, order)
    assert set(ngrams) == {*seen, (BEGIN,), ("<unk>",)}
    plain = plain_kneser_ney(sentences, order)
    unseen = itertools.product(["w0", "w1", "w7", "<unk>"], repeat=order)
    for words in [*seen, *unseen]:
        assert math.exp(conditional(ngrams, words)) == pytest.approx(plain(words), rel=1e-10)
    assert worst_total(ngrams) < 1e-10


@pytest.mark.parametrize(
    "text",
    [
        "a",
        "a b c;" * 50,
        "a a a a a a a a",
        "a <unk> b;<unk> <unk>;b a",
        "a b b c c c d d d e e e f f f g g g",  # the formula's second discount is negative
    ],
)
@pytest.mark.parametrize("order", [1, 3, 5])
def test_a_text_without_discounts_still_gives_a_proper_model(text, order):
    sentences = [x.split() for x in text.split(";") if x]
    table, fallback_orders = kneser_ney(numbered(sentences), order)
    assert table.order in fallback_orders
    plain = plain_kneser_ney(sentences, order)
    for words in occurrences(sentences, order):
        assert math.exp(table[words][0]) == pytest.approx(plain(words), rel=1e-10)
    assert worst_total(table) < 1e-10
    assert conditional(table, (BEGIN, "a", "<unk>")[-order:]) > -20


@pytest.mark.parametrize("order", [1, 3])
def test_witten_bell_follows_its_formula(order):
    sentences = [*random_sentences(30), []]
    ngrams = estimate(sentences, order, ["unused"])
    vocabulary = {"unused", END, *itertools.chain(*sentences)}
    plain = plain_witten_bell(sentences, order, vocabulary)
    for words in [*occurrences(sentences, order), ("unused",)]:
        assert math.exp(ngrams[words][0]) == pytest.approx(plain(words), rel=1e-10)
    assert worst_total(ngrams) < 1e-10


@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_text_is_scored_by_exact_back_off(order):
    table = model_of([*random_sentences(40), ["w0", "<unk>", "w1"]], order)
    held = [*random_sentences(10, seed=1), ["w0", "new", "w1", "<unk>"]]
    wanted = [
        0 if x[end - 1] == "<unk>" else probability(table, x[max(end - order, 0) : end])
        for x in ((BEGIN, *sentence, END) for sentence in held)
        for end in range(2, len(x) + 1)
    ]
    assert np.exp(word_scores(table, numbered(held))) == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize(("ours", "theirs"), [(3, 3), (2, 4), (3, 1), (1, 2)])
def test_a_mixture_has_the_weighted_sums_and_is_proper(ours, theirs):
    first = model_of([*random_sentences(25), ["mine", "w0", "<unk>", "w1"]], ours)
    second = estimate([*random_sentences(25, seed=1), ["w0", "yours", "w1"]], theirs)
    mixed = mixing.mix(first, mixing.mixable(NgramTable.of(second)), 0.3)
    assert set(mixed) == {*first, *second}
    for words, (score, _) in mixed.items():
        wanted = 0.3 * probability(first, words) + 0.7 * probability(second, words)
        assert math.exp(score) == pytest.approx(wanted, rel=1e-9)
    assert worst_total(mixed) < 1e-9


ODD_MODELS = {
    "flat, with a likely <s>": ["-1 <s>;-1 </s>;-1 A;-1 B"],
    "over 1": ["-99 <s> 0.5;-0.1 </s>;-0.1 a 2;0.3 b", "-0.01 a b;-0.01 a a;-0.2 <s> <s>"],
    "pruned prefixes": ["-99 <s>;-0.5 </s>;-0.5 a -0.2;-0.6 b", "-0.3 a a", "-0.1 b a b"],
    "no backing off": ["-inf <s> -inf;-0.3 </s> -99;-0.3 a -inf", "0 <s> a -inf;0 a </s> -99"],
    "no marks": ["-0.3 a;-0.3 z", "-0.1 a z -1;-0.5 z stray"],
    "every word listed": ["-0.5 </s>;-0.5 a;-0.5 <UNK>", "-1 a a;-1 a </s>;-1 a <UNK>;-1 a b"],
    "deep zeros": ["-1 </s>;-1 a -99", *(f"-99 {'b ' * n}a -99" for n in range(1, 6))],
}


@pytest.mark.parametrize("name", ODD_MODELS)
def test_a_mixture_with_an_improper_model_is_proper(name):
    other = mixing.mixable(arpa(*ODD_MODELS[name]))
    mixed = mixing.mix(model_of([["a", "b"], ["b"]], 2), other, 0.5)
    assert worst_total(mixed) < 1e-9
    assert np.isfinite([x for _, x in mixed.items()]).all()
    assert all(words[:-1] in mixed for words in mixed if len(words) > 1)


def test_an_improper_model_keeps_its_proportions():
    given = arpa(*ODD_MODELS["pruned prefixes"])
    rescaled = mixing.mixable(given)
    for history in [(), ("a",), ("b",), ("b", "a")]:
        old, new = (
            np.array([probability(model, (*history, x)) for x in ("a", "b", END)])
            for model in (given, rescaled)
        )
        assert new == pytest.approx(old / old.sum())


def test_another_models_words_are_spelt_as_the_texts_are():
    other = arpa("-2 The;-1 THE;-1 A;-2 a;-1 DON’T;-1 <UNK>;-1 </S>")
    assert mixing.mixable(other).words == ["The", "the", "A", "a", "don't", "<unk>", END]


def test_the_best_weight_makes_the_text_likeliest():
    ours, theirs = np.log(np.random.default_rng(0).random((2, 50)))
    ours[:2] = theirs[1:6] = -math.inf
    weights = np.arange(1, 1000)[:, None] / 1000
    mixed = np.delete(weights * np.exp(ours) + (1 - weights) * np.exp(theirs), 1, axis=1)
    assert mixing.best_weight(ours, theirs) == weights[np.log(mixed).sum(1).argmax(), 0]
    assert mixing.best_weight(np.zeros(3), -np.ones(3)) == 0.999
    assert mixing.best_weight(-np.ones(3), np.zeros(3)) == 0.001


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("“Don’t,” she said -- well-known!", "don't she said well known"),
        ("<s> Привет, МИР. </s>", "привет мир"),
        ("नमस्ते दुनिया। مرحبا، 你好，世界。", "नमस्ते दुनिया مرحبا 你好 世界"),
        ("\u200fשלום\u200f hy\xadphen a\u200bb\x07 می\u200cرود", "שלום hyphen a b می\u200cرود"),
        ("hi \U0001f468\u200d\U0001f52c \u2764\ufe0f", "hi"),
        ("It's $3.50 (or so) [long pause], <UNK>", "it's $3.50 or so [long‿pause] <unk>"),
    ],
)
def test_text_is_normalised_as_transcripts_are(line, words):
    assert spelt(to_sentences([line, "", "* * *"])) == f"<s> {words} </s>"
    assert " ".join(Lexicon({}).normalize(line)) == words.replace("‿", " ")


def test_sentences_that_are_set_aside_are_whole_and_their_words_unknown():
    lines = [f"a{i} b{i}" for i in range(50)]
    rest, held = set_aside(to_sentences(lines), 0.1)
    found = [spelt(x).replace("<s> ", "").split("</s>")[:-1] for x in (rest, held)]
    assert [len(x) for x in found] == [45, 5]
    assert sorted(x.strip() for part in found for x in part) == sorted(lines)
    assert set(rest.words) & set(held.words) == {"<unk>", BEGIN, END}
