"""A beam search that is still under way, and the words that it has heard of late."""

from collections.abc import Sequence

from torch import Tensor

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.confusions import with_posteriors
from ssvm_torch.ops.beam import BeamStream, Emissions


class LiveDecoder:
    """`names` has each unit's phone, and any word that it ends."""

    def __init__(
        self, search: BeamStream, names: Sequence[tuple[str, str | None]], frame_shift: float
    ) -> None:
        self._search = search
        self._names = names
        self._shift = frame_shift
        self._frames = 0
        self._has_ended = False

    def advance(self, emissions: Emissions, transitions: Tensor | None, last: bool) -> None:
        """With the `last` frames, paths in final states go before the others."""
        self._search.advance(emissions, transitions, last)
        self._frames += len(emissions)
        self._has_ended = last

    def heard(self, since: float) -> Transcription:
        """The best path's whole words that end after so many seconds, with their posteriors."""
        names, shift = self._names, self._shift
        best, spans = self._search.words(int(since / shift), self._has_ended)
        words, phones = [], []
        for first, marks in best:
            start = first
            for unit, end, _ in marks:
                phones.append(Interval(start * shift, end * shift, names[unit][0]))
                start = end
            if (word := names[marks[-1][0]][1]) is not None:
                words.append(Interval(first * shift, start * shift, word))
        links = ((names[unit][1], first * shift, end * shift, x) for unit, first, end, x in spans)
        return Transcription(tuple(phones), with_posteriors(words, links), self._frames * shift)
