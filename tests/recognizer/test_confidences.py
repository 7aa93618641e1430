"""Calibration, and what a run finds out about the speech detector."""

import numpy as np
import pytest
import scipy.special

import ssvm_torch as ssvm
from ssvm_torch.corpora import BUILT_IN, read_corpus
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.recognizer.calibration import Calibration, calibration_error
from ssvm_torch.recognizer.evaluation import right_words
from ssvm_torch.training.stages import confidences


def test_calibration_recovers_a_known_distortion():
    random = np.random.default_rng(0)
    odds = random.normal(2, 2.5, 20_000).clip(-9, 9)
    given, right = (
        scipy.special.expit(odds),
        random.random(20_000) < scipy.special.expit(odds / 2 - 1),
    )
    found = Calibration.fit(given, right)
    assert found == pytest.approx((0.5, -1), abs=0.05)
    mended = [x.confidence for x in found([Interval(0, 1, "a", x) for x in given])]
    assert calibration_error(mended, right) < 0.02 and calibration_error(given, right) > 0.2


@pytest.mark.parametrize("given", [[1.0] * 8, [0.0, 1.0] * 4])
def test_words_that_are_all_right_get_no_certainty(given):
    (word,) = Calibration.fit(given, [True] * 8)([Interval(0, 1, "a", 1.0)])
    assert word.confidence == pytest.approx(0.9, abs=1e-3)


def test_the_calibration_error_of_a_worked_example():
    assert calibration_error([0.95, 0.95, 0.25, 1.0], [1, 0, 0, 1]) == pytest.approx(1.15 / 4)


def test_words_are_judged_as_they_are_scored(word_run):
    words = [Interval(0, 1, x) for x in ["AB", "eb", "okay", "bake"]]
    right = right_words(ssvm.load(word_run), ["ab,", "okay", "eb"], words)
    assert right[0] and sum(right) == 2 and not right[3]


def test_a_run_stores_its_calibration(train, corpus, lexicon, tmp_path, monkeypatch):
    monkeypatch.setattr(confidences, "_LEAST_WORDS", 5)
    train("experiment=words_gmm", f"data.lexicon={lexicon}", "em.flat_start_iterations=9")
    model, audio = ssvm.load(tmp_path / "run"), read_corpus(corpus)["test"][0].audio
    calibrated, calibration = model.transcribe(audio).words, model.calibration
    assert model.nbest(audio, 2)[0].words == calibrated
    model.calibration = None
    assert calibrated == calibration(model.transcribe(audio).words) != model.transcribe(audio).words


def test_the_detector_is_used_for_speech_alone(real_data, corpus, word_run, tmp_path):
    english, tones = ssvm.load("english"), ssvm.load(word_run)
    arctic = read_corpus(real_data / "arctic")
    confidences.calibrate(english, type(arctic)(**vars(arctic) | {"utterances": arctic["dev"][:4]}))
    tones.detect_speech = True
    tones.save(tmp_path / "saved")
    confidences.calibrate(tones, read_corpus(corpus))
    assert english.detect_speech and not tones.detect_speech
    assert ssvm.load(tmp_path / "saved").detect_speech


def test_the_flag_overrides_the_model(command, word_run, phone_run, corpus):
    audio = read_corpus(corpus)["test"][0].audio
    assert len(command("decode", word_run, audio).out.split()) > 3
    printed = command("decode", word_run, audio, "--detect-speech")
    assert printed.out.split() == [audio.stem] and "no speech is heard" in printed.err
    refused = command("decode", phone_run, BUILT_IN / "test", "--detect-speech", status=1)
    assert "--detect-speech needs a model of words" in refused.err
