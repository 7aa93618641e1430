"""Word models from transcripts, through the commands."""

import json
import math
import shutil

import numpy as np
import pytest
import soundfile
import speech
import torch
from praatio import textgrid

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats.slf import Link, PhoneMark


def say(text, seed=0):
    phones = " ".join(speech.WORDS.get(word, word) for word in text.split()).split()
    return speech.say(["sil", *phones, "sil"], np.random.default_rng(seed))


@pytest.fixture
def model(word_run):
    return ssvm.load(word_run)


@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=words_gmm", "model.context=word", "data.ngram_order=0"],
        ["experiment=words_gmm", "model.context=monophone", "data.lexicon=null"],
        [
            "experiment=words_margin",
            "model.encoder.channels=48",
            "model.encoder.dilations=[1,1]",
            "trainer.max_epochs=6",
            "data.batch_size=4",
        ],
        ["experiment=words_gmm_margin", "rivals.graph=phones"],
        [
            "experiment=words_margin",
            "model=words_gaussian",
            "criterion=hinge",
            "frame_loss.epochs=0",
            "trainer.max_epochs=1",
        ],
    ],
    ids=lambda overrides: overrides[1],
)
@pytest.mark.quick
def test_each_kind_of_word_model_learns_and_reloads(
    train, command, corpus, lexicon, tmp_path, overrides
):
    metrics = train(
        f"data.lexicon={lexicon}", "em.flat_start_iterations=9", "em.iterations=4", *overrides
    )
    assert set(metrics) == {
        f"{model}{split}/{rate}"
        for model in ("", "baseline/")
        for split in ("dev", "test")
        for rate in ("wer", "cer")
    }
    assert metrics["test/wer"] < 15
    assert (
        json.loads(command("eval", tmp_path / "run", corpus, "--json").out)["wer"]
        == metrics["test/wer"]
    )


def test_training_goes_on_from_a_word_model(train, word_run, model, tmp_path):
    metrics = train(f"init_from={word_run}", "trainer.max_epochs=1", "solver.lr=1e-4")
    assert metrics["test/wer"] <= metrics["baseline/test/wer"] < 15
    trained = ssvm.load(tmp_path / "run")
    assert trained.tying == model.tying
    assert 0 < (trained.scorer.shift - model.scorer.shift).abs().max() < 0.01


def test_garbage_has_the_mean_likelihood_of_the_other_states(model):
    model.acoustic_scale.fill_(0.5)
    (scores,) = model.complete((2 * torch.tensor([[[0.1, 0.2, 0.6]]]).log(),))
    assert (scores[0, 0] / 2).exp().tolist() == pytest.approx([0.1, 0.2, 0.6, 0.3])


def test_a_confidence_adds_up_the_links_of_its_word_over_its_middle(model, monkeypatch):
    def link(source, target, word, probability):
        phone = PhoneMark("a", times[target] - times[source])
        return Link(source, target, word, math.log(probability), phones=(phone,))

    times = (0.0, 0.02, 0.08, 0.1)
    links = link(0, 3, "ab", 0.4), link(0, 3, "eb", 0.3)
    links += link(0, 2, "ab", 0.2), link(2, 3, None, 1)  # over the middle
    links += link(0, 1, "ab", 0.1), link(1, 3, None, 1)  # not over it
    lattice = ssvm.WordLattice(times, links)
    monkeypatch.setattr(type(model.searcher), "beam_search", lambda *_, **__: lattice)
    results = model.nbest(torch.zeros(1600), 2)
    assert results == ["ab", "eb"]
    assert [x.words[0].confidence for x in results] == pytest.approx([0.6, 0.3])


def test_recognition_gives_times_confidences_and_alternatives(model):
    samples, truth = say("bake eb ab")
    result = model.transcribe(samples)
    assert result == "bake eb ab"
    assert [x.start for x in result.words] == pytest.approx(
        [truth[i][0] for i in (1, 4, 6)], abs=0.041
    )
    assert all(0.5 < x.confidence <= 1 for x in result.words)
    model.beam = model.lattice_beam = 200
    several = model.nbest(samples, 3)
    assert several[0] == result
    assert len(set(several)) == 3
    assert several[0].score > several[1].score >= several[2].score
    assert model.transcribe(samples[:100]) == ""


def test_another_lexicon_and_language_model(command, word_run, lexicon, tmp_path):
    (tmp_path / "more.dict").write_text(lexicon.read_text("utf-8") + "CAB k a b\n", "utf-8")
    (tmp_path / "x.arpa").write_text(
        "\\data\\\nngram 1=2\n\\1-grams:\n-0.3 cab\n-0.3 </s>\n\\end\\\n"
    )
    soundfile.write(tmp_path / "x.wav", say("k a b")[0], 16000)
    options = ["--lexicon", tmp_path / "more.dict", "--language-model", tmp_path / "x.arpa"]
    assert command("decode", word_run, tmp_path / "x.wav", *options).out == "x\tCAB\n"
    (tmp_path / "more.dict").write_text("cab z a b\n")
    assert "'z'" in command("decode", word_run, tmp_path / "x.wav", *options, status=1).err


def test_decode_writes_lists_and_lattices(command, word_run, corpus, tmp_path):
    audio = corpus / "test/test_speaker0/u0.wav"
    best = json.loads(
        command("decode", word_run, audio, "--nbest", 3, "--format", "json").out.splitlines()[0]
    )
    command("decode", word_run, audio, "--format", "slf", "--out", tmp_path)
    score, links = ssvm.WordLattice.read(tmp_path / "u0.slf").nbest(1)[0]
    assert [x.word for x in links if x.word] == best["text"].split()
    assert score == pytest.approx(best["score"], abs=0.01)


def test_align_writes_what_it_can(command, word_run, tmp_path):
    corpus, (samples, truth) = tmp_path / "corpus", say("bake é a é k'é")
    corpus.mkdir()
    for name, text in [("good", "“Bake, Xyzzy... K’é!”"), ("long", "ab " * 90), ("untold", None)]:
        soundfile.write(corpus / f"{name}.wav", samples[:-7], 16000)
        if text:
            (corpus / f"{name}.txt").write_text(text, "utf-8")
    (corpus / "broken.wav").write_text("no")
    printed = command(
        "align", word_run, corpus, "--out", tmp_path / "out", "--strict", status=1
    ).err
    for reason in [
        "long.wav: 90 words do not fit",
        "untold.wav: has no transcript",
        "broken.wav: cannot",
    ]:
        assert reason in printed
    assert (tmp_path / "out/unknown_words.txt").read_text() == "Xyzzy\t1\n"
    grid = textgrid.openTextgrid(tmp_path / "out/good.TextGrid", True)
    words = [x for x in grid.getTier("words").entries if x.label]
    assert [x.label for x in words] == ["Bake", "Xyzzy", "K'é"]
    assert [x.start for x in words] == pytest.approx([truth[i][0] for i in (1, 4, 7)], abs=0.051)
    assert {tier.entries[-1].end for tier in grid.tiers} == {(len(samples) - 7) / 16000}
    command("align", word_run, corpus, "--out", tmp_path / "ctm", "--format", "ctm", status=1)
    last = (tmp_path / "ctm/good.phones.ctm").read_text("utf-8").splitlines()[-1].split()
    assert float(last[2]) + float(last[3]) == pytest.approx((len(samples) - 7) / 16000, abs=1e-6)


def test_long_recordings_align(model, phone_run):
    words = np.random.default_rng(0).choice(["ab", "k'é"], 700).tolist()
    samples, truth = say(" ".join(words))
    phones = [x[2] for x in truth]
    for result in (model.align(samples, words), ssvm.load(phone_run).align(samples, phones)):
        assert [x.label for x in result.phones] == phones
        assert (
            np.median([abs(x.start - y[0]) for x, y in zip(result.phones, truth, strict=True)])
            < 0.025
        )


def test_the_sphinx_layout(real_data, tmp_path):
    corpus = read_corpus(real_data / "an4")
    assert [len({u.speaker for u in corpus[split]}) for split in ("train", "test")] == [74, 10]
    assert [len(corpus["train"]), sum(len(u.text.split()) for u in corpus["test"])] == [948, 773]
    assert (corpus.lexicon.name, corpus.language_model.name) == ("an4.dic", "an4.lm")
    shutil.copytree(real_data / "an4/etc", tmp_path / "etc")
    (tmp_path / "wav").mkdir()
    with pytest.raises(InputError, match="an4_train.fileids, line 1: .* has no audio"):
        read_corpus(tmp_path)
