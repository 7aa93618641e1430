"""The search with contexts across words, learned transitions, and Gaussians scored on demand."""

import dataclasses
import itertools
import math
import random

import numpy as np
import pytest
import torch

from ssvm_torch.language import ngrams as lm
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.tying import Tying
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import Gaussians, native_mixtures
from ssvm_torch.training.tuning import best_words

LEXICON = Lexicon({"to": {("t", "u"): 1}, "a": {("u",): 1, ("e",): 0.5}, "et": {("e", "t"): 1}})
NGRAMS = lm.estimate([["to", "a"], ["a", "et", "to"], ["et"], ["a", "a"]], 2)
SCALE, PENALTY, SILENCE = 0.5, 0.7, 0.4


def random_tying(states, sides, seed):
    chance, labels = random.Random(seed), itertools.count()

    def tree(depth):
        if not depth:
            return next(labels)
        question = chance.choice(sides), chance.sample(LEXICON.phones, 2)
        return [*question, tree(depth - 1), tree(depth - 1)]

    trees = {x: [tree(2) for _ in range(states)] for x in LEXICON.phones}
    return Tying(next(labels), trees, cross_word=True)


def decoder_of(tying):
    compiler = Compiler(tying, SILENCE, labelled=False)
    return Decoder(compiler.grammar(LEXICON, NGRAMS), LEXICON.words, compiler.phones, tying=tying)


def aligned(tying, phones, emissions, transitions):
    """The best acoustic score of these phones, each between its true neighbours."""
    around = zip(["sil", *phones], phones, [*phones[1:], "sil"], strict=False)
    labels = [x for context in around for x in tying.in_context(*context)]
    stay, leave = transitions[labels].T
    best = np.full(len(labels), -np.inf)
    for t, row in enumerate(emissions[:, labels]):
        entering = np.concatenate([[-np.inf if t else 0], best[:-1]])
        best = np.maximum(best + stay, entering + leave) + row
    return best[-1]


def every_sentence(tying, emissions, transitions):
    """The best score of each word sequence, from a list of all its spellings and silences."""
    units = [(None, ("sil",), SILENCE)]
    units += [(word, *x) for word in ("to", "a", "et") for x in LEXICON.entries[word].items()]
    scores, most = {}, len(emissions) // tying.states
    for count in range(1, most + 1):
        for words, spellings, priors in (
            zip(*x, strict=True) for x in itertools.product(units, repeat=count)
        ):
            if len(phones := sum(spellings, ())) <= most:
                text = tuple(filter(None, words))
                score = SCALE * aligned(tying, phones, emissions.numpy(), transitions.numpy())
                score += lm.sentence_score(NGRAMS, text) + math.log(math.prod(priors))
                scores[text] = max(scores.get(text, -math.inf), score - PENALTY * len(text))
    return scores


def words_of(links):
    return tuple(x.word for x in links if x.word)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sides", [["left"], ["left", "right"]], ids=["biphones", "triphones"])
@pytest.mark.parametrize(("states", "frames"), [(1, 1), (1, 5), (2, 9), (3, 14)])
def test_the_search_agrees_with_a_list_of_all_sentences(states, frames, sides, seed):
    torch.manual_seed(seed)
    tying = random_tying(states, sides, seed)
    emissions, transitions = 3 * torch.randn(frames, tying.size + 1), -torch.rand(tying.size + 1, 2)
    listed, decoder = every_sentence(tying, emissions, transitions), decoder_of(tying)
    best = max(listed, key=listed.get)

    lattice = decoder(emissions, SCALE, PENALTY, 1e3, lattice_beam=6, transitions=transitions)
    found = [(score, words_of(links)) for score, links in lattice.nbest(5)]
    assert found[0] == (pytest.approx(listed[best], abs=1e-3), best)
    assert all(score <= listed[words] + 1e-3 for score, words in found)

    space = decoder.states.space(SCALE * emissions[None], None, PENALTY, SCALE * transitions)
    assert space.viterbi().score.item() == pytest.approx(listed[best], abs=1e-3)

    path = decoder.state_path(emissions, SCALE, PENALTY, 1e3, transitions=transitions)
    assert torch.equal(path.labels.long(), tying.along(path.words))
    labels = path.labels.flatten()[path.slots].long()
    moves = path.slots.diff(prepend=torch.tensor([-1]))
    acoustic = (emissions[range(frames), labels] + transitions[labels, moves]).sum().item()
    assert acoustic == pytest.approx(sum(x.acoustic for x in lattice.nbest(1)[0][1]), abs=1e-3)


def test_a_long_search_is_exact_after_its_history_is_collected(instruction_set):
    decoder = decoder_of(tying := random_tying(3, ["left", "right"], 0))
    emissions = 3 * torch.randn(4000, tying.size + 1)
    exact = decoder.states.space(emissions[None].double()).viterbi().score.item()
    lattice = decoder(emissions, beam=1e3, lattice_beam=2)
    assert lattice.nbest(1)[0][0] == pytest.approx(exact, abs=1e-2)


def test_rescoring_a_lattice_at_each_point_finds_its_best_path():
    decoder = decoder_of(tying := random_tying(2, ["left", "right"], 1))
    emissions = 3 * torch.randn(40, tying.size + 1)
    points = list(itertools.product([0.4, 0.5, 0.6], [-1.0, 0.0, 1.5]))
    lattice = decoder(emissions, 0.5, 0, beam=1e3, lattice_beam=12)
    rescored = (dataclasses.replace(lattice, acoustic_scale=x, word_score=-y) for x, y in points)
    assert (found := best_words(lattice, points)) == [words_of(x.nbest(1)[0][1]) for x in rescored]
    assert len(set(found)) > 2


def mixture(labels, components, size):
    scorer = GaussianMixture(size, labels, components=components, covariance="diagonal")
    weights = torch.rand(labels, components).double()
    weights[::2, 1:3] = 0
    means, variances = torch.randn(2, labels, components, size).double()
    scorer.assign(weights / weights.sum(1, keepdim=True), means, variances.square() + 0.3)
    with torch.no_grad():
        scorer.shift[..., -1] += torch.rand(labels, components)
    return scorer


@pytest.mark.parametrize(("components", "size", "frames"), [(1, 1, 1), (7, 13, 37), (4, 16, 16)])
def test_the_kernel_scores_and_differentiates_as_the_module(
    components, size, frames, instruction_set
):
    scorer, x = mixture(5, components, size), torch.randn(frames, size)
    wanted, found = scorer(x[None])[0], native_mixtures(scorer).scores(x)
    torch.testing.assert_close(found, wanted, atol=1e-3, rtol=1e-4)
    torch.testing.assert_close(Gaussians.of(scorer).native().scores(x), wanted, atol=1e-3, rtol=0)
    slopes, weights = torch.randn_like(wanted), [scorer.scale, scorer.shift]
    gradients = (torch.autograd.grad(y, weights, slopes) for y in (found, wanted))
    torch.testing.assert_close(*gradients, atol=2e-3, rtol=1e-3)


def test_scores_on_demand_give_the_same_path_with_garbage(instruction_set):
    tying = random_tying(2, ["left", "right"], 2)
    scorer, x = mixture(tying.size, 3, 4), torch.randn(45, 4)
    compiler, words = Compiler(tying, labelled=False), ["to", None, "a"]
    graph = compiler.sentence([(word, LEXICON.pronunciations(word)) for word in words])
    decoder = Decoder(graph, ["to", "?", "a"], compiler.phones, tying=tying)
    scores = scorer(x[None])[0].detach()
    garbage = ((SCALE * scores).logsumexp(1, keepdim=True) - math.log(tying.size)) / SCALE
    dense, lazy = (
        decoder(y, SCALE, beam=100)
        for y in (torch.cat([scores, garbage], 1), OnDemand(native_mixtures(scorer), x))
    )
    assert dense.times == lazy.times
    assert lazy.nbest(1)[0][0] == pytest.approx(dense.nbest(1)[0][0], abs=1e-2)


def spoken(tying, words, clarity):
    """Scores that favour one path through the words, with noise."""
    labels = tying.along([(x, min(LEXICON.entries[x])) for x in words]).flatten()
    labels = labels.repeat_interleave(torch.randint(1, 5, labels.shape)).long()
    return torch.randn(len(labels), tying.size + 1) + clarity * torch.eye(tying.size + 1)[labels]


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize("forbidden", [0, 0.2])
def test_the_look_ahead_leaves_a_wide_search_exact(states, forbidden, instruction_set):
    plain = decoder_of(tying := random_tying(states, ["left"], 0))
    decoder = Decoder(plain.graph, LEXICON.words, [*tying.trees, "spn"], 0.01, tying, True)
    emissions = 3 * torch.randn(300, tying.size + 1)
    emissions[torch.rand(emissions.shape) < forbidden] = -math.inf
    exact = decoder.states.space(emissions[None].double()).viterbi().score.item()
    assert decoder(emissions, beam=80).nbest(1)[0][0] == pytest.approx(exact, abs=1e-2)
    emissions[100] = -math.inf
    assert decoder(emissions, beam=80) is None


def test_the_look_ahead_loses_less_in_a_narrow_beam():
    torch.manual_seed(0)
    plain = decoder_of(tying := random_tying(1, ["left"], 0))
    ahead = Decoder(plain.graph, LEXICON.words, [*tying.trees, "spn"], 0.01, tying, True)
    emissions = 3 * spoken(tying, random.Random(0).choices(["to", "a", "et"], k=300), 1)
    exact = plain.states.space(emissions[None].double()).viterbi().score.item()
    lost = [exact - x(emissions, beam=4).nbest(1)[0][0] for x in (plain, ahead)]
    assert -0.01 < lost[1] < lost[0] / 2


def test_a_few_scores_on_demand_are_those_of_all():
    mixtures, x = native_mixtures(mixture(6, 4, 5)), torch.randn(20, 5)
    frames, labels = torch.randint(20, (3, 7)), torch.randint(6, (3, 2))
    right = mixtures.scores(x)[frames[:, :, None], labels[:, None]]
    torch.testing.assert_close(
        OnDemand(mixtures, x).at(frames, labels), right, atol=1e-4, rtol=1e-4
    )
