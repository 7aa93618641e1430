"""The two ways in which a stream follows an utterance while it is being spoken."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ssvm_torch.features.running import RunningFeatures, can_run
from ssvm_torch.features.strides import strided
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.listening.tape import Tape
from ssvm_torch.recognizer.listener import Listener
from ssvm_torch.recognizer.running_speaker import RunningSpeaker
from ssvm_torch.recognizer.word_graph import WordGraph

NAME = "the stream"

# In seconds. They were chosen with scripts/benchmarks/listening.py, on Mini LibriSpeech's dev set.
_SEARCH_DELAY = 0.75  # for which a search goes on after a word, before that is settled
_FIRST_MEAN = 2.5  # of sound that the mean needs, before a search relies on it
_FIRST_VOICE = 10.0  # that a speaker's transform needs likewise
_WINDOW_STEP = 1.6
_WINDOW_DELAY = 1.5  # that a window holds after a word, before that is settled
_WINDOW_PAST = 4.0  # that it holds before the first word that is not
_LONGEST_WINDOW = 20.0


class Guess(NamedTuple):
    """Times are seconds in the utterance. The words that end by `settled` may be relied on."""

    part: Transcription
    start: float  # that of the part
    settled: float


class Follower(Protocol):
    """It takes one utterance after another. Samples are at the model's rate."""

    def begin(self) -> None: ...

    def hear(self, samples: Tensor, since: float, last: bool) -> Guess | None:
        """Any new guess at what follows `since`. With the `last` samples, all of it is settled."""


def follower_for(model: Any, speaker: RunningSpeaker) -> Follower:
    search, acoustic = model.searcher, model.acoustic
    goes_by_frames = (
        isinstance(search, WordGraph)
        and can_run(acoustic.front_end)
        and acoustic.context is not None
        and model.second_pass is None
        and search.language.rescoring is None
        and (model.adaptation is None or model.adaptation.by_speaker)
    )
    listener = model.listener
    return ByFrames(listener, search, speaker) if goes_by_frames else ByWindows(listener, speaker)


class ByWindows:
    """Transcribes the last few seconds again and again. It serves any model."""

    def __init__(self, listener: Listener, speaker: RunningSpeaker) -> None:
        self._listener, self._speaker = listener, speaker
        self._rate = listener.acoustic.front_end.sample_rate
        self.begin()

    def begin(self) -> None:
        self._tape = Tape()
        self._searched = 0.0

    def hear(self, samples: Tensor, since: float, last: bool) -> Guess | None:
        self._tape.add(samples)
        now = len(self._tape) / self._rate
        if now - self._searched < _WINDOW_STEP - 1e-3 and not last:
            return None
        self._searched = now
        first = round(max(since - _WINDOW_PAST, 0) * self._rate)
        self._tape.forget(first)
        sound = self._listener.sound_of(self._tape[first:], NAME)
        start = first / self._rate
        features = self._listener.acoustic.features(sound)
        part = self._listener.recognize(features, sound.duration, self._speaker.condition, NAME)[0]
        self._speaker.hear(features, start)
        is_forced = last or sound.duration > _LONGEST_WINDOW
        return Guess(part, start, float("inf") if is_forced else now - _WINDOW_DELAY)


class ByFrames:
    """Searches each frame once, with one beam search for the whole utterance."""

    def __init__(self, listener: Listener, search: WordGraph, speaker: RunningSpeaker) -> None:
        self._acoustic = acoustic = listener.acoustic
        self._search, self._speaker = search, speaker
        self._transitions = search.transitions
        self._features = RunningFeatures(acoustic.front_end)
        reach = self._features.context + (acoustic.context or 0)
        self._done = 0  # frames of features
        self._early = (
            _FIRST_VOICE if speaker.learns else _FIRST_MEAN * acoustic.front_end.subtract_mean
        )
        self._reach = strided(reach, acoustic.stride) * acoustic.stride
        self.begin()

    def begin(self) -> None:
        self._features.begin()
        self._restart()

    def hear(self, samples: Tensor, since: float, last: bool) -> Guess | None:
        features, stride = self._features, self._acoustic.stride
        was_early = features.heard < self._early
        features.add(samples, last)
        is_early = was_early and features.heard < self._early and not last
        if was_early and not is_early:  # the search so far has served only for guesses
            self._speaker.start_from(features.frames(0))
            self._restart()
        end = features.count if last else (features.count - self._reach) // stride * stride
        if end <= self._done and not (last and self._done):
            return None
        first = max(self._done - self._reach, 0)
        x = features.frames(first)
        own = slice((self._done - first) // stride, strided(end - first, stride))
        emissions = self._search.emissions(self._acoustic, x, self._speaker.condition)[own]
        self._decoder.advance(emissions, self._transitions, last)
        shift = features.front_end.frame_shift
        self._speaker.hear(x[self._done - first : end - first], self._done * shift)
        self._done = end
        features.forget(0 if is_early else first)
        part = self._decoder.heard(since)
        if last:
            return Guess(part, 0.0, float("inf"))
        return Guess(part, 0.0, 0.0 if is_early else part.duration - _SEARCH_DELAY)

    def _restart(self) -> None:
        self._decoder = self._search.stream()
        self._done = 0
