"""The later stages of a Gaussian word model, on a corpus that is taken to be large enough."""

import itertools
import json

import pytest
import speech
import torch

import ssvm_torch as ssvm
from ssvm_torch.adaptation import ConstrainedMllr
from ssvm_torch.cli import main
from ssvm_torch.corpora import read_corpus
from ssvm_torch.features import SplicedProjection
from ssvm_torch.training.modules.lattice_free import LatticeFreeModule
from ssvm_torch.training.stages import adaptation, hmms

QUICK = ["em.flat_start_iterations=9", "em.iterations=3"]


@pytest.fixture(scope="module")
def full_run(corpus, tmp_path_factory):
    """Its lexicon gives the phone a two stresses, as AA0 and AA1."""
    folder = tmp_path_factory.mktemp("full")
    lines = (
        f"{x} {y.replace('a', f'AA{i % 2}')}\n" for i, (x, y) in enumerate(speech.WORDS.items())
    )
    (folder / "lexicon").write_text("".join(lines), "utf-8")
    paths = [f"data.root={corpus}", f"data.lexicon={folder}/lexicon", f"run_dir={folder}/run"]
    with pytest.MonkeyPatch.context() as patch:
        for module in (hmms, adaptation):
            patch.setattr(module, "LEAST_MINUTES", 0)
        assert main(["train", "experiment=words_gmm", *QUICK, *paths]) == 0
    return folder / "run"


def metrics_of(run):
    return json.loads((run / "metrics.json").read_text())


def test_every_stage_is_in_the_model_and_eval_repeats_its_error(full_run, command, corpus):
    model, metrics = ssvm.load(full_run), metrics_of(full_run)
    assert model.tying.cross_word and isinstance(model.encoder, SplicedProjection)
    assert isinstance(model.adaptation, ConstrainedMllr)
    assert metrics["baseline/test/wer"] == metrics["test/wer"] < 15
    assert json.loads(command("eval", full_run, corpus, "--json").out)["wer"] == metrics["test/wer"]


def test_a_small_corpus_goes_without_the_later_stages(word_run):
    model = ssvm.load(word_run)
    assert model.tying.cross_word and model.encoder is None and model.adaptation is None


def test_stresses_share_their_states_and_stay_in_alignments(full_run, corpus):
    model, utterance = ssvm.load(full_run), read_corpus(corpus)["test"][0]
    assert model.tying.trees["AA0"] == model.tying.trees["AA1"]
    found = [x.label for x in model.align(utterance.source, utterance.text).phones]
    spelt = [x for word in utterance.text.split() for x in model.usual_phones(word)]
    assert [x for x in found if x != "sil"] == spelt and {"AA0", "AA1"} & set(spelt)


def test_transitions_give_the_phones_their_mean_length(word_run):
    """A tone lasts 6 to 13 frames, and a state 1 / its probability of leaving."""
    model = ssvm.load(word_run)
    torch.testing.assert_close(model.transitions[:-1].exp().sum(1), torch.ones(model.tying.size))
    states = model.word_states("bake")
    frames = (-model.transitions[list(states), 1]).exp().sum().item()
    assert frames == pytest.approx(3 * 9.5, rel=0.2)


@pytest.mark.parametrize("rivals", ["words", "phones"])
def test_margin_training_keeps_the_adaptation_in_model_and_baseline(
    full_run, train, tmp_path, rivals
):
    metrics = train(f"init_from={full_run}", "trainer.max_epochs=1", f"rivals.graph={rivals}")
    before, after = ssvm.load(full_run), ssvm.load(tmp_path / "run")
    assert isinstance(after.adaptation, ConstrainedMllr)
    assert not torch.equal(before.scorer.shift, after.scorer.shift)
    assert metrics["baseline/test/wer"] == metrics_of(full_run)["test/wer"]
    assert metrics["test/wer"] < 15


def test_fine_tuning_without_epochs_still_adapts_the_gaussians(full_run, train, tmp_path):
    train(f"init_from={full_run}", "em.iterations=1")
    before, after = ssvm.load(full_run), ssvm.load(tmp_path / "run")
    assert after.adaptation is not None and not torch.equal(before.scorer.shift, after.scorer.shift)


def test_an_untrained_lattice_pass_repeats_contexts_across_words(word_run, corpus):
    model, audio = ssvm.load(word_run), read_corpus(corpus)["test"][0].source
    first = model.transcribe(audio)
    for unit in ("word", "phone"):
        options = {"alignments": "viterbi", "unit": unit}
        model.set_second_pass({"_target_": "ssvm_torch.passes.LatticeRescorer", **options})
        second = model.transcribe(audio)
        assert second == first and second.score == pytest.approx(first.score, abs=0.01)


@pytest.mark.parametrize("context", ["triphone", "cross_word"])
def test_homophones_tie_alike_in_training_and_in_eval(train, command, corpus, tmp_path, context):
    twins = {f"{x}{tail}": y for x, y in speech.WORDS.items() for tail in ("", "h")}
    (tmp_path / "twins").write_text("".join(f"{x} {y}\n" for x, y in twins.items()), "utf-8")
    settings = [f"data.lexicon={tmp_path}/twins", "data.ngram_order=0", f"model.context={context}"]
    metrics = train("experiment=words_gmm", *QUICK, *settings)
    for split in ("dev", "test"):
        printed = command("eval", tmp_path / "run", corpus, "--json", "--split", split)
        assert json.loads(printed.out)["wer"] == metrics[f"{split}/wer"]


def test_an_unknown_word_teaches_neither_silence_nor_the_rivals(train, tmp_path, monkeypatch):
    known = {x: y for x, y in speech.WORDS.items() if x != "okay"}
    (tmp_path / "known").write_text("".join(f"{x} {y}\n" for x, y in known.items()), "utf-8")
    score, hidden, slopes = LatticeFreeModule._label_scores, [], []

    def watched(module, batch):
        for target in batch.targets:
            names = [module.model.compiler.phones[x] for x in target.phones.phones]
            assert {"sil", "spn"} not in map(set, itertools.pairwise(names))
            hidden.append("spn" in names)
        scores = score(module, batch)
        scores.register_hook(lambda x: slopes.append((x[batch.labels < 0].any(), x.any())))
        return scores

    monkeypatch.setattr(LatticeFreeModule, "_label_scores", watched)
    settings = [f"data.lexicon={tmp_path}/known", "rivals.graph=phones", "trainer.max_epochs=1"]
    train("experiment=words_gmm", *QUICK, *settings)
    assert any(hidden) and slopes and all(not x and y for x, y in slopes)
