"""What a second pass learns from: held-out Gaussians, tied weights, and trimmed utterances."""

import copy
import dataclasses
from types import SimpleNamespace

import pytest
import torch
from second_passes import cases, equipped

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.errors import InputError
from ssvm_torch.features import Mfcc
from ssvm_torch.passes import weight_tying
from ssvm_torch.solvers import MixtureEstimator
from ssvm_torch.training.data.corpus import _trimmed
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.data.folds import Folds


def test_each_fold_gets_the_gaussians_of_the_other_speakers(word_run, corpus, tmp_path):
    model, train = ssvm.load(word_run).requires_grad_(False), read_corpus(corpus)["train"]
    train = [dataclasses.replace(u, speaker="abc"[i % 3]) for i, u in enumerate(train)]
    examples = Examples(train, CachedFeatures(train, model.front_end, {}, tmp_path), 4)
    original, seen = copy.deepcopy(model), []
    folds = Folds(model, examples, {}, SimpleNamespace(folds=2, smoothing=10, beam=None))
    for part in folds.in_turn(examples.used):
        seen.append({train[i].speaker for i in part})
        estimator = MixtureEstimator.adapting(copy.deepcopy(original.scorer), 0, model.tying.size)
        for i in set(examples.used) - set(part):
            x = original.encode(examples.features[i][None])
            states = original.best_states(original.scorer(x)[0], train[i].text.split())
            estimator.add(x[0], states)
        estimator.update()
        torch.testing.assert_close(model.scorer.state_dict(), estimator.mixture.state_dict())
    assert seen == [{"a", "c"}, {"b"}]
    torch.testing.assert_close(model.state_dict(), original.state_dict(), rtol=0, atol=0)
    with pytest.raises(InputError, match="em.folds must be 0, or at least 2"):
        Folds(model, examples, {}, SimpleNamespace(folds=1, smoothing=10))


def test_the_tree_splits_a_phone_by_the_context_that_changes_its_features():
    triphones = torch.randint(4, (4000, 3))
    features = torch.randn(4000, 4) + 5 * torch.eye(4)[triphones[:, 1]]
    features[:, 0] += 4 * ((triphones[:, 1] == 2) & (triphones[:, 2] == 3))
    table = weight_tying.tie_weights(["sil", "a", "b", "c"], triphones, features, leaves=5)
    assert [len(x.unique()) for x in table.unbind(1)] == [1, 1, 2, 1]
    assert len(table.unique()) == 5
    assert len(table[:, 2, 3].unique()) == len(table[:, 2, :3].unique()) == 1


def test_tied_weights_start_from_their_phones_and_are_saved(
    word_run, corpus, monkeypatch, tmp_path
):
    monkeypatch.setattr(weight_tying, "_LEAST_SEGMENTS", 2)
    first = ssvm.load(word_run).requires_grad_(False)
    first.acoustic_scale.fill_(0.01)
    model, tied = equipped(first, "LatticeRescorer", unit="phone", leaves=9)
    plain = equipped(first, "LatticeRescorer", unit="phone")[1]
    batch = cases(model, read_corpus(corpus)["train"][:12])
    tied.prepare(model, [x.evidence for x in batch])
    assert len(tied.tree.unique()) == 9
    for _ in range(2):
        scores = [x._segment_scores(model, x.collate(model, batch)) for x in (tied, plain)]
        torch.testing.assert_close(*scores)
        plain.weights.data.normal_()
        tied.take_over(plain)
    model.save(tmp_path / "model")
    loaded = ssvm.load(tmp_path / "model").second_pass
    torch.testing.assert_close(loaded.state_dict(), tied.state_dict())


def test_trimming_cuts_the_audio_with_its_labels(corpus):
    whole = read_corpus(corpus)
    u = whole.utterances[0]
    edge, front_end = u.labels[0], Mfcc()
    assert u.labels[-1] == edge
    cut = _trimmed(whole, [edge]).utterances[0]
    assert cut.labels == u.labels[1:-1]
    assert cut.source.span == (u.intervals[0].end, u.intervals[-1].start)
    assert cut.intervals[0].start == 0
    assert cut.intervals[-1].end == pytest.approx(front_end.read(cut.source)[1], abs=1e-3)
    with pytest.raises(InputError, match="data.trim: the corpus has no label 'x y'"):
        _trimmed(whole, ["x y"])
