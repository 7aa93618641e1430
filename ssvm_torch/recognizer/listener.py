"""Transcribes a recording of any length, and finds no words where nobody speaks."""

import dataclasses
import logging
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from tqdm import tqdm

from ssvm_torch.errors import printable
from ssvm_torch.formats.intervals import Tier
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.listening.activity import speech_in
from ssvm_torch.listening.cutting import Piece, pieces
from ssvm_torch.listening.joining import Transcript, middle, spoken_part
from ssvm_torch.recognizer.acoustic import AcousticModel
from ssvm_torch.recognizer.audio import Audio, Sound, name_of, opened
from ssvm_torch.recognizer.calibration import Calibration
from ssvm_torch.threads import in_parallel

log = logging.getLogger(__name__)

LONG = 60  # seconds, beyond which a recording is cut into pieces
_ADAPTING = 600  # the most seconds of a long recording from which its speaker is learnt

# From features [T, F], their seconds, any speaker's condition and a name, to the best few results.
Recognize = Callable[[Tensor, float, Tensor | None, str], list[Transcription]]


class Heard(NamedTuple):
    """A whole recording."""

    features: Tensor  # [T, F]
    duration: float
    name: str
    speech: np.ndarray | None  # whether each hop may be speech, where that has been asked

    @property
    def is_wordless(self) -> bool:
        return self.speech is not None and not self.speech.any()


@dataclass(frozen=True, eq=False)
class Listener:
    """A view of a recogniser, like its other parts.

    Attributes:
        recognize: Searches one utterance.
        has_words: Whether the model finds words, and not phones.
        silence: The label of the phones between words, if the model has one.
        detects: Whether the speech detector knows the sounds that the model is for.
    """

    acoustic: AcousticModel
    recognize: Recognize
    has_words: bool
    silence: str | None
    detects: bool
    calibration: Calibration | None

    def transcribe(self, audio: Audio, rate: int | None, condition: Tensor | None) -> Transcription:
        with opened(self.acoustic.front_end, audio, rate) as sound:
            if sound is not None and sound.duration > LONG:
                return self._in_pieces(sound, condition)
            heard = self._unread(audio, rate) if sound is None else self._heard(sound)
        if heard.is_wordless:
            log.info("%s: no speech is heard in it", heard.name)
        return self.results(heard, condition)[0]

    def read(self, audio: Audio, rate: int | None) -> Heard:
        """However long it is."""
        with opened(self.acoustic.front_end, audio, rate) as sound:
            return self._unread(audio, rate) if sound is None else self._heard(sound)

    def results(self, heard: Heard, condition: Tensor | None) -> list[Transcription]:
        """What `recognize` gives, with calibrated confidences, and no words far from speech."""
        if heard.is_wordless:
            return [self.transcript().result(heard.duration)]
        found = self.recognize(heard.features, heard.duration, condition, heard.name)
        if heard.speech is not None:
            found = list(dict.fromkeys(spoken_part(x, heard.speech, self.silence) for x in found))
        for result in found:
            result.words = result.words and self.calibrated(result.words)
        return found

    def speaker_features(self, audio: Audio, rate: int | None) -> Iterator[Tensor]:
        """Those of a recording, or of a long one's first pieces."""
        with opened(self.acoustic.front_end, audio, rate) as sound:
            if sound is None:
                yield self.acoustic.read(audio, rate)[0]
            elif sound.duration <= LONG:
                yield self.acoustic.features(sound)
            else:
                seconds = 0.0
                for piece in self._pieces(sound):
                    own = self.sound_of(piece.samples, sound.name)
                    yield self.acoustic.features(own)
                    if (seconds := seconds + own.duration) > _ADAPTING:
                        return

    def sound_of(self, samples: Tensor, name: str) -> Sound:
        """Of samples at the model's rate."""
        return Sound(samples, self.acoustic.front_end.sample_rate, name)

    def calibrated(self, words: Tier) -> Tier:
        return words if self.calibration is None else self.calibration(words)

    def transcript(self) -> Transcript:
        return Transcript(self.has_words, self.silence)

    def _unread(self, audio: Audio, rate: int | None) -> Heard:
        """For a front end that reads in its own way, and may never see samples."""
        return Heard(*self.acoustic.read(audio, rate), name_of(audio), None)

    def _heard(self, sound: Sound) -> Heard:
        sound = sound._replace(samples=sound.whole())  # so that a file is decoded once
        speech = speech_in(sound.whole(), sound.rate, self.detects) if self.has_words else None
        return Heard(self.acoustic.features(sound), sound.duration, sound.name, speech)

    def _pieces(self, sound: Sound) -> Iterator[Piece]:
        return pieces(sound.samples, sound.rate, self.acoustic.front_end.sample_rate, self.detects)

    def _in_pieces(self, sound: Sound, condition: Tensor | None) -> Transcription:
        judged = dataclasses.replace(self, detects=False)  # any detector has chosen the pieces

        def search(piece: Piece) -> tuple[Piece, Transcription]:
            heard = judged._heard(self.sound_of(piece.samples, sound.name))
            return piece, self.results(heard, condition)[0]

        transcript = self.transcript()
        each: Any = in_parallel if self.acoustic.is_thread_safe else map
        title, total = printable(os.path.basename(sound.name)), round(sound.duration)
        with tqdm(None, title, total, leave=False, file=sys.stderr, disable=None, unit="s") as bar:
            for piece, part in each(search, self._pieces(sound)):
                words = transcript.new_words(part, piece.start, piece.low)
                transcript.add([x for x in words if middle(x) <= piece.high], part, piece.start)
                bar.update(round(piece.start + part.duration) - bar.n)
        return transcript.result(sound.duration)
