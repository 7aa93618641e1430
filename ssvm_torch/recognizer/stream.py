"""Recognises audio while it arrives."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.listening.activity import SHIFT
from ssvm_torch.listening.cutting import MARGIN
from ssvm_torch.listening.track import Track, hops
from ssvm_torch.recognizer.audio import as_samples
from ssvm_torch.recognizer.following import Guess, follower_for
from ssvm_torch.recognizer.running_speaker import RunningSpeaker

_STEP = 5  # hops
_ENDING = hops(0.6)  # of a pause that ends an utterance
_REVISED = 1.0  # seconds before what is settled, in which a word may still turn up


class Update(NamedTuple):
    """What a piece of audio has added to a `Stream`.

    A word has a `label`, a `start` and an `end` in seconds from the stream's start, and a
    `confidence`. A phone model gives phones.

    Args:
        final: The words that are newly settled. They never change.
        partial: The present guess at the words after them.
        ends: The time of each end of an utterance that this piece has shown. All the words before
            it are settled.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> ssvm.load("runs/words").stream().feed(torch.zeros(8000))
        Update(final=(), partial=(), ends=())
    """

    final: tuple[Interval, ...]
    partial: tuple[Interval, ...]
    ends: tuple[float, ...]


class Stream:
    """Recognises live audio, a piece at a time. Get one from `model.stream()`.

    The words do not depend on how the audio is cut into pieces. All that changes is in the stream,
    so many streams can share a model, each in a thread of its own.

    Args:
        model: The recogniser.
        sample_rate: That of the samples, in Hz.
        condition: The speaker's transform, if it is known.

    Example:
        >>> import soundfile
        >>> import ssvm_torch as ssvm
        >>> samples, rate = soundfile.read("speech.wav", dtype="float32")
        >>> stream = ssvm.load("runs/words").stream(rate)
        >>> pieces = (samples[i : i + 1600] for i in range(0, len(samples), 1600))
        >>> settled = [word for piece in pieces for word in stream.feed(piece).final]
        >>> list(stream.finish().words[: len(settled)]) == settled
        True
    """

    def __init__(self, model: Any, sample_rate: int, condition: Tensor | None = None) -> None:
        self._model = model
        self._listener = listener = model.listener
        self._speaker = RunningSpeaker(model, condition)
        self._follower = follower_for(model, self._speaker)
        self._track = Track(sample_rate, model.front_end.sample_rate, listener.detects, _STEP)
        self._transcript = listener.transcript()
        self._result: Transcription | None = None
        self._partial: Tier = ()
        self._first: int | None = None  # the hop at which this utterance has begun
        self._done = 0  # the hop up to which the follower has heard, or has no need to
        self._last_speech = 0  # the hop after the last that is speech
        self._since = 0.0  # the time before which all is settled

    def feed(self, samples: Tensor | np.ndarray | bytes) -> Update:
        """Takes the next piece of audio.

        Args:
            samples: Float or int16 samples [N] of any number, or the bytes of 16-bit little-endian
                ones. Two axes are samples and channels, [N, channels].

        Returns:
            The words that are newly settled, and the guess after them.
        """
        if self._result is not None:
            raise InputError("the stream is finished; model.stream() makes another")
        return self._advance(as_samples(samples), last=False)

    def finish(self) -> Transcription:
        """Ends the stream, and settles its last words.

        Returns:
            All its words, as from `transcribe`, but with no score.
        """
        if self._result is None:
            self._advance(torch.zeros(0), last=True)
            self._result = self._transcript.result(self._track.duration)
            self._result.score = None
        return self._result

    def _advance(self, samples: Tensor, last: bool) -> Update:
        final: list[Interval] = []
        ends: list[float] = []
        for _ in self._track.feed(samples, last):
            self._step(final, ends)
        if last and self._first is not None:
            self._follow(True, final, ends)
        return Update(tuple(final), self._partial, tuple(ends))

    def _step(self, final: list[Interval], ends: list[float]) -> None:
        track = self._track
        if len(speech := np.flatnonzero(track.flags(self._done))):
            self._last_speech = self._done + speech[-1].item() + 1
            if self._first is None:
                self._first = self._done = self._done + max(speech[0].item() - MARGIN, 0)
                self._since = self._first * SHIFT
                self._follower.begin()
        if self._first is None:
            self._done = max(self._done, track.end - MARGIN)
        else:
            self._follow(track.end - self._last_speech >= _ENDING, final, ends)
        track.forget(self._done)

    def _follow(self, last: bool, final: list[Interval], ends: list[float]) -> None:
        assert self._first is not None
        start = self._first * SHIFT
        samples = self._track.samples(self._done, self._track.end)
        self._done = self._track.end
        with self._model.evaluating():
            guess = self._follower.hear(samples, self._since - start, last)
            words = () if guess is None else self._settle(guess, start)
            own = (x._replace(start=x.start - start, end=x.end - start) for x in words)
            self._speaker.learn(tuple(own), last)
        final += words
        if last:
            self._first = None
            self._partial = ()
            ends += [self._transcript.end] if self._transcript.end > start else []

    def _settle(self, guess: Guess, start: float) -> Tier:
        words = self._transcript.new_words(guess.part, start + guess.start, self._since)
        words = self._listener.calibrated(words)
        count = sum(x.end <= start + guess.settled for x in words)
        settled, self._partial = words[:count], words[count:]
        self._transcript.add(settled, guess.part, start + guess.start)
        heard = start + min(guess.settled, guess.start + guess.part.duration) - _REVISED
        open_from = self._partial[0].start if self._partial else math.inf
        self._since = max(self._since, self._transcript.end, min(heard, open_from))
        return settled
