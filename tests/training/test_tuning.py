"""Tuning believes a decoding, and not what lattices from elsewhere promise."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.training import tuning
from ssvm_torch.training.ctc_tuning import walk_down
from ssvm_torch.training.data.examples import SpeechData
from ssvm_torch.training.scoring import count_errors
from ssvm_torch.training.settings import Tuning

GRID = Tuning(
    scales=(0.25, 0.5, 1, 2, 4),
    penalties=(-4, 0, 4),
    lm_weights=(),
    word_bonuses=(),
    spelling_penalties=(),
    fall_back=False,
)


def chosen(monkeypatch, true, promised):
    """Both give each utterance's errors at a scale. Returns the choice, and what was decoded."""
    model = SimpleNamespace(acoustic_scale=torch.ones(()), insertion_penalty=torch.zeros(()))
    decoded = []

    def lattice_errors(model, dev, points, own):
        decoded.append(own)
        return {x: np.array((true if x == own else promised)(*x)) for x in points}, 100

    monkeypatch.setattr(tuning, "_lattice_errors", lattice_errors)
    return tuning._by_lattices(model, None, GRID, lambda _: None), decoded


def test_a_promise_that_decoding_does_not_keep_is_dropped(monkeypatch):
    best, decoded = chosen(
        monkeypatch,
        true=lambda scale, _: [3 if scale == 1 else 5] * 20,
        promised=lambda scale, _: [1 if scale == 4 else 3] * 20,
    )
    assert best == (1, 0) and (4, 0) in decoded


def test_a_gain_that_decoding_confirms_is_taken(monkeypatch):
    def errors(scale, penalty):
        return [3 - (scale == 0.5) - (penalty == 4)] * 20

    assert chosen(monkeypatch, errors, errors) == ((0.5, 4), [(1, 0), (0.5, 4)])


def test_a_gain_within_the_noise_is_not_worth_a_move(monkeypatch):
    def errors(scale, _):
        return [2] * 21 if scale == 1 else [1, 3] * 10 + [1]

    assert chosen(monkeypatch, errors, errors) == ((1, 0), [(1, 0)])


@pytest.mark.parametrize(
    ("scale", "penalty", "helps"), [(0.002, 0, True), (0.002, -4, True), (0.01, 4, False)]
)
def test_the_errors_that_tuning_goes_by_are_those_of_a_decoding(
    word_run, corpus, tmp_path, monkeypatch, scale, penalty, helps
):
    model, drawn = ssvm.load(word_run), []
    model.beam = 5
    model.acoustic_scale.fill_(scale)
    model.insertion_penalty.fill_(penalty)
    dev = SpeechData(read_corpus(corpus), model.front_end, None, tmp_path, 4, 0).train
    monkeypatch.setattr(tuning.progress, "draw", lambda _, x: drawn.append(x))
    before = count_errors(model, dev).rates()["wer"]
    tuning.tune(model, dev, GRID)
    after = count_errors(model, dev).rates()["wer"]
    assert drawn[0] == pytest.approx(before) and pytest.approx(after) in drawn
    assert after < before if helps else after == before


def test_ctc_tuning_follows_a_valley_that_lies_across_two_settings():
    def error(point):
        _, penalty, bonus = point
        return 10 * abs(penalty + bonus - 4) + bonus

    assert walk_down(error, (0.5, 0, 4), [(), range(5), range(5)]) == (0.5, 4, 0)


def test_a_network_for_few_words_decodes_without_search_errors(network_run):
    """A small dev set cannot show tuning that the beam is too narrow for a margin's scores."""
    model = ssvm.load(network_run)

    def texts(scores):
        return [tuple(model.searcher.best_path(x, 1.0)) for x in scores]

    scores = 12 * torch.randn(40, 30, model.tying.size + 1)
    found = texts(scores)
    model.beam = 1e4
    assert found == texts(scores)
    model.beam = 15
    assert found != texts(scores)


def test_many_words_get_a_narrow_beam():
    model = ssvm.load("english")
    model.beam = None
    assert model.beam == 15
