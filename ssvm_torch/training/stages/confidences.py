"""Finds on dev how far a model's confidences can be trusted, and whether the detector can be."""

import itertools
import logging
from collections.abc import Sequence

import numpy as np

from ssvm_torch import ranks
from ssvm_torch.corpora import Corpus, Utterance
from ssvm_torch.listening.activity import speech_in
from ssvm_torch.listening.joining import is_spoken
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.audio import opened
from ssvm_torch.recognizer.calibration import Calibration, calibration_error
from ssvm_torch.recognizer.evaluation import reference_text, right_words
from ssvm_torch.training import progress

log = logging.getLogger(__name__)

_SECONDS = 720  # of dev, at most
_SPEAKERS = 24  # among whom those are shared, at most
_LEAST_WORDS = 100
_LOST = 0.005  # the share of the right words that the detector may take for noise


def calibrate(model: Recognizer, corpus: Corpus) -> None:
    """Without dev, training utterances serve to try the detector, but not to calibrate."""
    model.calibration, model.detect_speech = None, False
    groups = _sample(corpus["dev"] or [x for x in corpus["train"] if x.speed == 1])
    own = [y for x in progress.bar(ranks.own(groups), "Confidences") for y in _judged(model, x)]
    rows = sorted(itertools.chain(*ranks.gather(own)))
    confidences, right, is_detected = np.array(rows).reshape(-1, 3).T
    model.detect_speech = bool(right.any() and is_detected[right > 0].mean() >= 1 - _LOST)
    if not model.detect_speech:
        log.info("The speech detector is left off, since it might lose this corpus's words")
    if not corpus["dev"] or len(rows) < _LEAST_WORDS:
        log.info("Confidences are not calibrated, with under %d words of dev", _LEAST_WORDS)
        return
    model.calibration = Calibration.fit(confidences.tolist(), right.tolist())
    error = calibration_error(confidences.tolist(), right.tolist())
    log.info("Calibrated the confidences on %d words; they were off by %.3f", len(rows), error)


def _sample(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    """The first utterances of each of some speakers, who take turns until the time is full."""
    sessions: dict[tuple[str, str], list[Utterance]] = {}
    for utterance in utterances:
        sessions.setdefault(utterance.session, []).append(utterance)
    groups = list(sessions.values())
    if max(map(len, groups)) > 1:
        groups = groups[:: -(-len(groups) // _SPEAKERS)]
    chosen: dict[tuple[str, str], list[Utterance]] = {}
    seconds = 0.0
    for utterance in filter(None, itertools.chain(*itertools.zip_longest(*groups))):
        if seconds < _SECONDS:
            chosen.setdefault(utterance.session, []).append(utterance)
            seconds += utterance.duration
    return list(chosen.values())


def _judged(model: Recognizer, utterances: list[Utterance]) -> list[tuple[float, bool, bool]]:
    """For each word that it finds in one speaker's: its confidence, whether it is right, and
    whether the detector hears speech there."""
    sources = [x.source for x in utterances]
    results = model.transcribe(list(sources), speaker=model.speaker(sources))
    rows = []
    for utterance, result in zip(utterances, results, strict=True):
        with opened(model.front_end, utterance.source, None) as sound:
            speech = np.zeros(0) if sound is None else speech_in(sound.whole(), sound.rate, True)
        words = result.words or ()
        right = right_words(model, reference_text(utterance, phones=False), words)
        rows += [
            (x.confidence or 0.0, y, is_spoken(x, speech))
            for x, y in zip(words, right, strict=True)
        ]
    return rows
