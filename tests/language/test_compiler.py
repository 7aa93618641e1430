"""The table of n-grams, the compiled graph and stress marks."""

import copy
import math
import pickle
import random

import fst_oracle
import pytest
import torch
from random_languages import draw

from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import read_arpa, to_arpa
from ssvm_torch.formats.ngram_table import NgramTable
from ssvm_torch.language import ngrams as lm
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.tying import LEFT, RIGHT, Tying

TYING = Tying(
    6, {"sil": [0], "a": [[LEFT, ["b", ""], 1, 2]], "b": [[RIGHT, ["a"], 3, 4]], "c": [5]}
).with_whole_words([("w0", ("a",)), ("w0", ("b",))])


def moves(graph):
    """For each state, the target and weight by unit; None stands for backing off."""
    units, table = list(map(tuple, graph.units.tolist())), [{} for _ in graph.end]
    for (source, target, unit), weight in zip(
        graph.arcs.tolist(), graph.weights.tolist(), strict=True
    ):
        assert units[unit] not in table[source]
        table[source][units[unit]] = target, weight
    for state, target in enumerate(graph.backoff_targets.tolist()):
        if target >= 0:
            table[state][None] = target, graph.backoff_weights[state].item()
    return table


@pytest.mark.parametrize("seed", range(30))
def test_the_graph_is_the_one_that_openfst_makes(seed, monkeypatch):
    """Both are deterministic, so walking them side by side compares every path."""
    monkeypatch.setattr("ssvm_torch.language.compiler._BLOCK", 1 + 3 * seed)
    lexicon, ngrams = draw(seed)
    compiler = Compiler(TYING, 0.3 * (seed % 3), labelled=seed % 4 > 0)
    graph, oracle = compiler.grammar(lexicon, ngrams), fst_oracle.grammar(compiler, lexicon, ngrams)
    ours, theirs, waiting, seen = moves(graph), moves(oracle), [(0, 0)], {(0, 0)}
    while waiting:
        a, b = waiting.pop()
        assert ours[a].keys() == theirs[b].keys()
        assert graph.end[a].item() == pytest.approx(oracle.end[b].item(), abs=1e-4)
        for unit, (target, weight) in ours[a].items():
            assert weight == pytest.approx(theirs[b][unit][1], abs=1e-4)
            if (pair := (target, theirs[b][unit][0])) not in seen:
                seen.add(pair)
                waiting.append(pair)
    assert {a for a, _ in seen} == set(range(len(ours)))
    assert len(graph.arcs) <= 1.25 * len(oracle.arcs)
    assert graph.units.shape[1] == 2 + compiler.labelled
    assert graph.arcs.dtype == graph.backoff_targets.dtype == torch.int32
    order = list(zip(graph.arcs[:, 0].tolist(), (-graph.weights).tolist(), strict=True))
    assert order == sorted(order)


def test_a_model_that_allows_no_sentence_is_refused():
    ngrams = {("w0",): (-1.0, 0.0), (lm.END,): (-math.inf, 0.0)}
    with pytest.raises(InputError, match="allows no sentence"):
        Compiler(TYING).grammar(draw(0)[0], ngrams)


@pytest.mark.parametrize("seed", range(5))
def test_a_table_acts_as_its_dict(seed, tmp_path):
    items = list(draw(seed)[1].items())
    random.Random(seed).shuffle(items)
    ngrams = dict(items)
    table = NgramTable.of(ngrams)
    assert list(table.items()) == items
    assert table == ngrams == dict(table) == pickle.loads(pickle.dumps(table))
    for words in [(), ("new",), "w1", *(x[:-1] for x in ngrams), *(x[::-1] for x in ngrams)]:
        assert table.get(words) == ngrams.get(words)
    assert copy.deepcopy(table) is table
    (tmp_path / "lm").write_text(to_arpa(table))
    assert dict(read_arpa(tmp_path / "lm")) == {x: pytest.approx(y) for x, y in items}


def test_the_last_of_a_repeated_ngram_counts(tmp_path):
    (tmp_path / "lm").write_text("\\data\\\n\\1-grams:\n-1 b\n-inf a\n0 b -0,5\n\\end\\")
    assert list(read_arpa(tmp_path / "lm").items()) == [
        (("b",), (0, -0.5 * math.log(10))),
        (("a",), (-math.inf, 0)),
    ]


@pytest.mark.parametrize(
    ("phones", "bare"),
    [
        ("AH0 AH1 ER2 K AH", "AH AH ER K AH"),
        ("ah0 iy1 t", "ah iy t"),
        ("ˈa ˌeɪ a t", "a eɪ a t"),
        ("9 2 f 1 a", None),
        ("a1 a5 ao1 er2 zh", None),
        ("AO1 AO3 ER2", None),
        ("ah_1 ah_2 one_1", None),
    ],
)
def test_what_counts_as_stress(phones, bare):
    lexicon = Lexicon({"word": {tuple(phones.split()): 1}})
    wanted = (bare or phones).split()
    assert lexicon.has_stress == bool(bare)
    assert lexicon.base_phones() == {"sil": "sil"} | dict(zip(phones.split(), wanted, strict=True))
    assert lexicon.without_stress().entries == {"word": {tuple(wanted): 1}}


def test_pronunciations_that_differ_in_stress_alone_are_merged():
    variants = {("AH0",): 0.2, ("ˈ", "AH1"): 0.7, ("AH2",): 0.4, ("EY1",): 0.1}
    lexicon = Lexicon({"a": variants})
    assert lexicon.for_phones(["AH", "EY"]).entries == {"a": {("AH",): 0.7, ("EY",): 0.1}}
    assert lexicon.for_phones(["AH0", "EY"]) is lexicon
