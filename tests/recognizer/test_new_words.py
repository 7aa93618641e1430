"""Words that are added or favoured without training."""

import numpy as np
import pytest
import speech
from plain_ngrams import random_sentences

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.formats.ngram_table import NgramTable
from ssvm_torch.language.added_words import boosted, with_unigrams
from ssvm_torch.language.ngrams import BEGIN, END, conditional, estimate


def score(ngrams, words):
    padded = (BEGIN, *words, END)
    return sum(conditional(ngrams, padded[: i + 1]) for i in range(1, len(padded)))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_sentence_gains_a_phrases_weight_each_time_it_holds_it(order):
    ngrams = NgramTable.of(estimate(random_sentences(200, 6), order))
    phrases = {("w1",): 2.0, ("w0", "w1"): 3.0, ("w2", "w0", "w0", "w1"): 5.0, ("w0", "w0"): -1.0}
    before, changed = dict(ngrams.items()), boosted(ngrams, phrases)
    for words in [*random_sentences(60, 3, seed=1), ["w1", "w2", "w0", "w0", "w1"]]:
        places = range(len(words))
        gain = sum(
            x for key, x in phrases.items() for i in places if (*words[i:],)[: len(key)] == key
        )
        assert score(changed, words) == pytest.approx(score(ngrams, words) + gain)
    assert dict(ngrams.items()) == before


def test_new_unigrams_leave_the_rest_as_it_is():
    ngrams = estimate(random_sentences(300, 2000), 3)
    grown = dict(with_unigrams(ngrams, ["new"]).items())
    assert grown.pop(("new",))[0] >= np.log(1e-3) and grown == dict(ngrams.items())


def saying(phones):
    return speech.say(["sil", *phones.split(), "sil"], np.random.default_rng(0))[0]


def test_an_added_word_is_recognised_and_saved(word_run, tmp_path):
    model, samples = ssvm.load(word_run), saying("a b k b é a k é")
    (tmp_path / "mine.dict").write_text("Zorblat k b é\n", "utf-8")
    model.add_words(tmp_path / "mine.dict")
    model.save(tmp_path / "saved")
    for each in (model, ssvm.load(tmp_path / "saved")):
        assert each.transcribe(samples) == "ab Zorblat okay"


def test_a_hot_word_wins_and_is_not_saved(word_run, tmp_path):
    model, samples = ssvm.load(word_run), saying("a b é b a k é")
    (tmp_path / "mine.dict").write_text("ebb é b\n", "utf-8")
    (tmp_path / "lm.arpa").write_text(
        "\\data\\\nngram 1=4\n\\1-grams:\n-1 ab\n-1 eb\n-3 ebb\n-1 okay\n\\end\\\n", "utf-8"
    )
    model.add_words(tmp_path / "mine.dict")
    model.set_language(language_model=tmp_path / "lm.arpa")
    for hotwords, word in [
        (["EBB"], "ebb"),
        ({"ab ebb okay": 6}, "ebb"),
        ({"okay ebb": 6}, "eb"),
        ({"ebb": 2}, "eb"),
        ({"eb": -6}, "ebb"),
        (None, "eb"),
    ]:
        model.set_hotwords(hotwords)
        assert model.transcribe(samples) == f"ab {word} okay"
    model.set_hotwords(["ebb"])
    model.save(tmp_path / "saved")
    assert ssvm.load(tmp_path / "saved").transcribe(samples) == "ab eb okay"
    model.set_rescoring(tmp_path / "lm.arpa")
    assert model.transcribe(samples) == "ab ebb okay"


def test_a_hot_word_gets_a_guessed_pronunciation(real_data, command, tmp_path):
    audio = real_data / "an4/wav/an4test_clstk/miry/cen8-miry-b.flac"
    (tmp_path / "hot.txt").write_text("Sixtee\t12\n", "utf-8")
    assert "Sixtee" in command("decode", "english", audio, "--hotwords", tmp_path / "hot.txt").out


def test_a_hot_word_without_sounds_is_named(word_run, tmp_path):
    (tmp_path / "hot.txt").write_text("ab\n[cough]\n", "utf-8")
    with pytest.raises(InputError, match=r"hot.txt: '\[cough\]' cannot be pronounced"):
        ssvm.load(word_run).set_hotwords(tmp_path / "hot.txt")


def test_a_ctc_model_adds_a_word_to_its_lexicon_and_language_model(ctc_run, tmp_path):
    model, samples = ssvm.load(ctc_run), saying("a b b a k a k é")
    (tmp_path / "few.txt").write_text("ab\nokay\n", "utf-8")
    (tmp_path / "mine.txt").write_text("bake\nkeb k é b\n", "utf-8")
    model.set_language(tmp_path / "few.txt")
    assert "bake" not in model.transcribe(samples)
    model.add_words(tmp_path / "mine.txt")
    assert "bake" in model.transcribe(samples) and ("keb",) in model.language.ngrams
