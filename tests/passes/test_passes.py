"""Second passes over a small word model, in enough noise to give it competing words."""

import itertools
import math

import pytest
import torch
from second_passes import cases, equipped, hmm_score

import ssvm_torch as ssvm
import ssvm_torch.passes
from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.passes.evidence import segments_along
from ssvm_torch.passes.networks import SegmentPath
from ssvm_torch.passes.second_order import PosteriorEvidence
from ssvm_torch.solvers.weights import Weights


@pytest.fixture(scope="module")
def word_run(train_words):
    """Without contexts across words or transitions, a word scores as its own HMM alone."""
    return train_words("words_triphone")


@pytest.mark.parametrize("unit", ["word", "phone"])
@pytest.mark.parametrize("alignments", ["forward", "viterbi"])
def test_the_identity_gives_the_hmms_segment_scores(first_pass, utterances, unit, alignments):
    model, second = equipped(first_pass, "LatticeRescorer", unit=unit, alignments=alignments)
    (case,) = cases(model, utterances[:1], training=False)
    emissions, lattice = (
        model.first_pass(case.features).emissions,
        second.decode(model, case, whole=True),
    )
    assert len({x.word for x in lattice.links}) > 4
    for link in lattice.links[:: 1 + len(lattice.links) // 40]:
        states = model.tying.labels(link.word, [x.label for x in link.phones])
        times = itertools.accumulate(
            [lattice.times[link.source], *(x.duration for x in link.phones)]
        )
        cuts = [round(100 * x) for x in times]
        if unit == "word":
            states, cuts = [sum(states, ())], [cuts[0], cuts[-1]]
        wanted = sum(
            hmm_score(emissions[first:end], list(chain), alignments == "forward")
            for chain, (first, end) in zip(states, itertools.pairwise(cuts), strict=True)
        )
        assert link.acoustic == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("unit", ["word", "phone"])
def test_the_identity_with_viterbi_scores_gives_the_hmms_words(first_pass, utterances, unit):
    model = equipped(first_pass, "LatticeRescorer", unit=unit, alignments="viterbi")[0]
    wrong = 0
    for u, case in zip(utterances * 3, cases(model, utterances * 3, False), strict=True):
        own = model.decode_first_pass(model.first_pass(case.features), u.duration)
        assert model.rescore(case, u.duration).words == own.words
        wrong += own != u.text
    assert wrong
    ours, theirs = (x.nbest(u.source, 3) for x in (model, first_pass))
    assert ours == theirs
    assert [x.score for x in ours] == pytest.approx([x.score for x in theirs], abs=1e-3)


def test_rival_phones_are_scored_in_the_same_context(first_pass, utterances):
    model, second = equipped(first_pass, "LatticeRescorer", unit="phone", alignments="viterbi")
    (case,), text = cases(model, utterances[:1]), utterances[0].text.split()
    evidence, emissions = case.evidence, model.first_pass(case.features).emissions
    spoken = [i for i in segments_along(evidence, evidence.reference) if evidence.classes[i]]
    phones = model.usual_phones(text[0])
    first, end = evidence.spans[spoken[1]]
    wanted = [
        hmm_score(
            emissions[first:end],
            list(model.tying.labels(None, [phones[0], x, *phones[2:]])[1]),
            False,
        )
        for x in second.names
    ]
    found = evidence.features[spoken[1]] + evidence.levels[spoken[1]]
    assert found.tolist() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("beam", [1e-3, 8])
def test_the_reference_is_in_the_lattice_at_no_cost(first_pass, utterances, beam):
    model, second = equipped(first_pass, "LatticeRescorer", alignments="viterbi", lattice_beam=beam)
    batch = cases(model, utterances * 2)
    space, transcript = second.space_and_reference(model, second.collate(model, batch))
    second.fixed = True
    fixed = second.space_and_reference(model, second.collate(model, batch))[1]
    best = space.restrict(transcript).viterbi().score
    torch.testing.assert_close(space.restrict(fixed).viterbi().score, best)
    for case, score, u in zip(batch, best, utterances * 2, strict=True):
        evidence, output = case.evidence, model.first_pass(case.features)
        assert evidence.costs[evidence.reference].max() < 1e-5
        whole = model.space(output.scores, torch.tensor([len(case.features)]))
        exact = whole.restrict(ssvm.Transcript(evidence.transcript[None])).viterbi().score
        levels = model.acoustic_scale * output.emissions.amax(1).sum()
        assert (score + levels).item() == pytest.approx(exact.item(), abs=0.02), u.text
    costly = space.rescore(space._own_cost["weights"]).viterbi().score
    torch.testing.assert_close(ssvm.hinge_loss(space, fixed, reduction="none"), costly - best)
    assert (costly - best).max() > 0.5


def test_derivative_features_predict_a_move_of_the_means(first_pass, utterances):
    model, second = equipped(first_pass, "LatticeRescorer", derivatives=True, joint=True)
    batch = second.collate(model, cases(model, utterances[:1]))
    move, scores = 1e-3 * torch.randn_like(second.derivative_weights), []
    with torch.no_grad():
        start = second._segment_scores(model, batch)
        own = batch.features.gather(1, batch.classes[:, None])[:, 0]
        torch.testing.assert_close(start, own, rtol=0, atol=1e-3)
        for step in (1, -2, 1):  # the shift is the mean in standard deviations, negated
            second.gaussians.shift[..., :-1] -= step * move
            scores.append(second._segment_scores(model, batch))
        second.derivative_weights.copy_(move)
        predicted = second._segment_scores(model, batch) - scores[2]
    assert (predicted - (scores[0] - scores[1]) / 2).norm() < 0.03 * predicted.norm()


def test_each_class_weighs_the_derivatives_of_all_hmms(first_pass, utterances):
    model, second = equipped(first_pass, "LatticeRescorer", derivatives="all", joint=True)
    batch = second.collate(model, cases(model, utterances[:1]))
    moves = 1e-3 * torch.randn_like(second.derivative_weights)
    with torch.no_grad():
        start, wanted = second._segment_scores(model, batch), torch.zeros(len(batch.classes))
        for number, move in enumerate(moves):
            totals = []
            for step in (1, -2, 1):
                second.gaussians.shift[..., :-1] -= step * move
                totals.append(second._from_gaussians(model, batch.cases[0])[0].sum(1))
            wanted += (batch.classes == number) * 0.01 * (totals[0] - totals[1]) / 2
        second.derivative_weights.copy_(moves)
        predicted = second._segment_scores(model, batch) - start
    assert (predicted - wanted).norm() < 0.03 * predicted.norm()


def test_the_floor_bounds_rivals_and_keeps_the_identity(first_pass, utterances):
    model, second = equipped(first_pass, "LatticeRescorer", floor=0.5)
    (case,), plain = cases(model, utterances[:1]), equipped(first_pass, "LatticeRescorer")[1]
    ours, theirs = (x.collate(model, [case]) for x in (second, plain))
    scores = second._segment_scores(model, ours), plain._segment_scores(model, theirs)
    torch.testing.assert_close(*scores)
    rivals = torch.arange(len(second.names)) != ours.classes[:, None]
    below = [(x.features.amax(1, keepdim=True) - x.features)[rivals] for x in (ours, theirs)]
    assert below[1].max() > 2
    torch.testing.assert_close(below[0], below[1].clamp_max(0.5))


def test_phones_across_words_are_scored_in_their_true_context(train_words, utterances):
    first = ssvm.load(train_words("words_gmm")).requires_grad_(False)
    first.acoustic_scale.fill_(0.01)
    model, second = equipped(first, "LatticeRescorer", unit="phone", alignments="viterbi")
    for case in cases(model, utterances):
        evidence = case.evidence
        chosen = segments_along(evidence, evidence.best)
        phones = [second.names[i] for i in evidence.classes[chosen]]
        own = evidence.chains[evidence.rows[chosen, evidence.classes[chosen]]]
        assert own.tolist() == model.tying.along([(None, phones)]).tolist()


@pytest.mark.parametrize("scheme", ["multiclass", "voting"])
def test_code_breaking_decides_between_the_two_best_of_each_slot(first_pass, utterances, scheme):
    model, second = equipped(first_pass, "SegmentClassifier", scheme=scheme, segments="confusions")
    plain, changed = equipped(first_pass, "LatticeRescorer")[1], 0
    # With these weights and negative features, the class of the higher number wins every duel.
    ranks = -torch.arange(6.0)[:, None].expand(6, 6)
    second.weights.data = ranks[second.pairs[0]] - ranks[second.pairs[1]] if second.votes else ranks
    for u, case in zip(utterances, cases(model, utterances, False), strict=True):
        slots = plain.decode(model, case, whole=True).confusion_network()
        pairs = [[x.word for x in slot[:2] if x.posterior >= 1e-3] for slot in slots]
        wanted = [x[0] if None in x else max(x, key=second.names.index) for x in pairs]
        result = model.rescore(case, u.duration)
        assert result.split() == list(filter(None, wanted))
        assert all(x.start < x.end for x in result.phones)
        changed += wanted != [x[0] for x in pairs]
    assert changed


@pytest.mark.parametrize("scheme", ["multiclass", "voting"])
def test_the_classifiers_have_the_losses_of_their_svms(first_pass, utterances, scheme):
    model, second = equipped(first_pass, "SegmentClassifier", scheme=scheme)
    features, classes, counts = batch = second.collate(model, cases(model, utterances))
    assert torch.equal(
        second.classify(features[0, : counts[0]]), features[0, : counts[0]].argmax(1)
    )
    second.weights.data.normal_()
    pairs, wanted = list(itertools.combinations(range(len(second.names)), 2)), 0
    for i, n in ((i, n) for i, count in enumerate(counts) for n in range(count)):
        scores, own = (second.weights @ features[i, n]).tolist(), classes[i, n]
        if scheme == "multiclass":
            wanted += max(x + (k != own) for k, x in enumerate(scores)) - scores[own]
        else:
            leads = (
                x if own == a else -x
                for x, (a, b) in zip(scores, pairs, strict=True)
                if own in (a, b)
            )
            wanted += sum(max(0, 1 - x) for x in leads)
    loss = ssvm.hinge_loss(*second.space_and_reference(model, batch), reduction="sum")
    assert loss.item() == pytest.approx(float(wanted), rel=1e-5)


def test_ties_in_the_vote_are_settled_as_the_thesis_says(first_pass):
    second = equipped(first_pass, "SegmentClassifier", scheme="voting")[1]
    features = torch.tensor([[1.0, 2, 3, 9, 9, 9]])  # so the HMMs prefer 2 to 1 to 0

    def winner(*upsets):
        """The lower number wins each duel but these."""
        signs = [-1.0 if tuple(x) in upsets else 1.0 for x in second.pairs.T.tolist()]
        second.weights.data = torch.tensor(signs)[:, None].expand(-1, 6)
        return second.classify(features).item()

    assert [winner(), winner((0, 5)), winner((0, 2))] == [0, 0, 2]


@pytest.mark.parametrize("kernel", [None, {"kernel": "rbf"}])
def test_the_second_order_features_add_up_to_the_searchs_score(first_pass, utterances, kernel):
    model, second = equipped(
        first_pass, "SecondOrderModel", kernel=kernel, max_duration=9, states="pooled"
    )
    batch, network = cases(model, utterances), second.network(model)
    second.prepare(model, [x.evidence for x in batch])
    second.weights.data += 0.2 * torch.randn(8)
    second.ngrams.weights.data.normal_()
    if kernel:
        second.kernel.express(
            model.normalize(batch[0].features[:9]), torch.zeros(9, len(network.names))
        )
        second.kernel.coefficients.normal_()
    second.beam, second.max_active = math.inf, 10**6
    frames = second._frames(model, batch[0])
    found, score = second._search(network, network.arcs, frames)
    path = network.path(network.arcs, found)
    total = second.score(network, frames, path)
    assert total.item() == pytest.approx(score, abs=1e-3)
    # The features, straight from equations 10 to 13.
    x, ends = model.normalize(batch[0].features), path.ends.tolist()
    spans, phones = list(itertools.pairwise([0, *ends])), network.phones[path.classes]
    wanted = [
        sum((x[max(s - j, 0)] - x[min(s + j, len(x) - 1)]).norm() for s in ends[:-1]) / 39**0.5
        for j in (1, 2, 3, 4)
    ]
    posteriors, sizes = batch[0].evidence.posteriors.float(), torch.tensor([0, *ends]).diff()
    wanted.append(
        sum(posteriors[a:b, c].sum() for (a, b), c in zip(spans, path.classes, strict=True))
    )
    wanted.append(
        torch.distributions.Normal(second.means[phones], second.deviations[phones])
        .log_prob(sizes)
        .sum()
    )
    wanted.append((sizes / second.means[phones]).diff().square().sum())
    features = torch.autograd.grad(total, second.weights)[0]
    torch.testing.assert_close(features[:7], torch.stack(wanted), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("cross_word", [False, True])
def test_an_untrained_second_order_model_is_its_first_pass(
    first_pass, train_words, utterances, cross_word
):
    if cross_word:
        first_pass = ssvm.load(train_words("words_gmm")).requires_grad_(False)
        first_pass.acoustic_scale.fill_(0.003)
        assert first_pass.tying.cross_word and first_pass.transitions is not None
    model, second = equipped(first_pass, "SecondOrderModel", max_duration=5, max_active=2000)
    network, wrong = second.network(model), 0
    for u, case in zip(utterances * 2, cases(model, utterances * 2), strict=True):
        output, frames = model.first_pass(case.features), second._frames(model, case)
        own = model.decode_first_pass(output, u.duration)
        assert model.rescore(case, u.duration).tiers == own.tiers
        wrong += own != u.text
        # The reference scores as its alignment does, less the posteriors' normalisers.
        shift = (model.acoustic_scale * output.emissions).logsumexp(1).sum()
        forced = model.space(output.scores, torch.tensor([len(case.features)])).restrict(
            ssvm.Transcript(torch.tensor([[model.lexicon.numbers[x] for x in u.text.split()]]))
        )
        found = second.score(network, frames, case.evidence.reference) + model.insertion_penalty
        assert (found + shift).item() == pytest.approx(forced.viterbi().score.item(), abs=0.02)
    assert wrong


def test_an_untrained_second_order_model_is_its_phone_hmm(train, corpus, tmp_path):
    train("model.states_per_label=3", "model.scorer.components=1", "trainer.max_epochs=0")
    first = ssvm.load(tmp_path / "run").requires_grad_(False)
    first.acoustic_scale.fill_(0.05)
    first.insertion_penalty.fill_(1)
    model, second = equipped(first, "SecondOrderModel", max_duration=4, beam=40, max_active=999)
    for u in read_corpus(corpus)["test"]:
        assert model.align(u.source, u.labels).phones == first.align(u.source, u.labels).phones
        (case,) = cases(model, [u])
        output, frames = model.first_pass(case.features), second._frames(model, case)
        assert model.rescore(case, u.duration) == model.decode_first_pass(output, u.duration)
        best = model.space(output.scores, torch.tensor([len(case.features)])).viterbi().score
        shift = (0.05 * output.emissions).logsumexp(1).sum() + 2  # a first phone, and the end
        network = second.network(model)
        found, total = second._search(network, network.arcs, frames)
        assert total + shift.item() == pytest.approx(best.item(), abs=0.01)
        path = network.path(network.arcs, found)
        assert second.score(network, frames, path).item() == pytest.approx(total, abs=0.01)
        assert second.score(network, frames, case.evidence.reference) <= total + 0.01


def test_the_kernel_learns_from_the_frames_whose_phone_is_wrong(first_pass, utterances):
    model, second = equipped(first_pass, "SecondOrderModel", kernel={"kernel": "rbf"})
    (case,), network = cases(model, utterances[:1]), second.network(model)
    right = case.evidence.reference
    boundary, classes = int(right.ends[0]), network.phones[right.classes[:2]]
    late = right._replace(ends=right.ends + 2 * (torch.arange(len(right.ends)) == 0))

    def lead():
        frames = second._frames(model, case)
        yield second.score(network, frames, right) - second.score(network, frames, late)

    weights = Weights(second, "start")
    coefficients = weights.features(lead())[weights.explicit :].view(2, -1)
    wanted = model.normalize(case.features[boundary : boundary + 2])
    torch.testing.assert_close(second.kernel.support, wanted)
    before, after = torch.eye(len(network.names))[classes]
    assert coefficients.tolist() == [(after - before).tolist()] * 2


def test_durations_are_estimated_with_one_average_phone_as_a_prior(first_pass):
    model, second = equipped(first_pass, "SecondOrderModel", max_duration=10, states="pooled")
    phones = second.network(model).phones.tolist()
    classes = torch.tensor([phones.index(x) for x in (1, 1, 2)])
    path = SegmentPath(classes, torch.tensor([2, 6, 18]), torch.tensor([-1, -1, 0]), 0)
    second.prepare(model, [PosteriorEvidence(torch.zeros(0), path)])
    # The durations are 2, 4 and 12. Their mean is 6, and their mean square 164 / 3.
    means = torch.tensor([6, (2 + 4 + 6) / 3, (12 + 6) / 2])
    squares = torch.tensor([164 / 3, (4 + 16 + 164 / 3) / 3, (144 + 164 / 3) / 2])
    torch.testing.assert_close(second.means[:3], means)
    torch.testing.assert_close(second.deviations[:3], (squares - means**2).sqrt())
    assert second.pauses.nonzero().tolist() == [[2]]
    assert second.ngrams([0, 0]) - second.ngrams([0]) == -0.5  # the insertion penalty


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("kind", ["LatticeRescorer", "SecondOrderModel"])
def test_evidence_survives_the_form_that_is_cached(first_pass, utterances, kind, training):
    model, second = equipped(first_pass, kind)
    evidence = cases(model, utterances[:1], training)[0].evidence
    again = second.evidence_class.from_tensors(evidence.to_tensors())
    assert (again.reference is not None) == training
    torch.testing.assert_close(vars(again), vars(evidence), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ssvm_torch.passes.__all__)
def test_scraps_of_audio_and_new_languages(
    first_pass, lexicon, word_run, utterances, tmp_path, kind
):
    model = equipped(first_pass, kind)[0]
    assert model.transcribe(torch.zeros(0)) == model.transcribe(torch.zeros(160)) == ""
    model.acoustic_scale.fill_(0.1)
    model.set_language(language_model=word_run / "model/language_model.arpa")
    assert model.transcribe(utterances[0].source).split()[:2] == utterances[0].text.split()[:2]
    assert model.align(utterances[0].source, utterances[0].text) == utterances[0].text
    (tmp_path / "more.dict").write_text(lexicon.read_text("utf-8") + "baa b a\n", "utf-8")
    with pytest.raises(InputError, match="its own lexicon alone"):
        model.set_language(tmp_path / "more.dict")
