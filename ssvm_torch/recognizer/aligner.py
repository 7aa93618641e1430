"""The third part of a recogniser: from a recording and its text to times, confidences, doubts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.aligning import doubts, written
from ssvm_torch.aligning.boundaries import Refinement, log_spectra, refine
from ssvm_torch.aligning.confidence import fits
from ssvm_torch.aligning.gaps import Gap, find_gaps, with_gaps
from ssvm_torch.aligning.matching import TextWord, match
from ssvm_torch.aligning.pieces import Piece, garbage_piece, in_a_row
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.language.lexicon import Word, is_tag
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.recognizer.acoustic import AcousticModel
from ssvm_torch.recognizer.search import AlignedWords, Search, WordSearch

_BLOCK = 512  # boundaries scored at once


@dataclass(frozen=True, eq=False)
class Aligner:
    """Aligns a text under any search. Threads may share one.

    Where the search finds words, they get confidences.

    Attributes:
        refinement: If there is one, the boundaries of phones move to where the spectrum changes.
        strict: Whether every word and all speech must match. If not, the text is first matched
            with the recording, and each stretch in which they agree is then aligned strictly.
        cuts_gaps: Whether digital silence is cut out before a search that has a label for
            silence, and put back after.
    """

    acoustic: AcousticModel
    search: Search
    refinement: Refinement | None = None
    strict: bool = True
    cuts_gaps: bool = True

    def __call__(
        self, features: Tensor, text: str, duration: float, condition: Tensor | None = None
    ) -> Transcription:
        """For one recording's features [T, F]."""
        search = self.search
        if not isinstance(search, WordSearch):
            with self.acoustic.lock:
                path = search.force(self.acoustic, features, text, duration, condition)
            phones = to_tier(path.phones, path.firsts, search.frame_shift, duration)
            return Transcription(phones, None, duration)

        words, offsets = written.words_of(text, search.split)
        if not words:
            raise InputError("the text to align holds no words")
        features, spectra, gaps = self._without_gaps(features)
        kept = duration - sum(length for _, length in gaps)
        with self.acoustic.lock:
            emissions = search.emissions(self.acoustic, features, condition)
        unknown = tuple(dict.fromkeys(x.written for x in words if not search.knows(x)))

        def whole(piece: Piece) -> Transcription:
            result = Transcription(piece.phones, piece.words, kept)
            return with_gaps(result, gaps, duration) if gaps else result

        if self.strict or not len(emissions):
            piece = self._forced(search, emissions, spectra, words, kept)
            aligned = whole(piece)
            spoken, places, confidence = aligned.words, [], piece.fits.of_utterance()
        else:
            breaks = written.breaks(text, offsets)
            piece, owners = self._matched(search, emissions, spectra, words, breaks, kept)
            aligned = whole(piece)
            names = [x.written for x in words]
            spoken, others = doubts.every_word(names, aligned.words or (), owners)
            places = doubts.find(spoken, others, text, offsets)
            fit = piece.fits.of_utterance(search.tolerance.utterance_fit)
            confidence = min(fit, doubts.confidence(spoken, others))
        return Transcription(
            aligned.phones, spoken, duration, unknown, None, confidence, text, offsets, places
        )

    def _matched(
        self,
        search: WordSearch,
        emissions: Emissions,
        spectra: np.ndarray | None,
        words: Sequence[Word],
        breaks: Sequence[bool],
        duration: float,
    ) -> tuple[Piece, list[int | None]]:
        """The whole recording, and which word each of its spans is. None is other speech."""
        chains = {x: search.chains(x) for x in dict.fromkeys(words)}
        text = [
            TextWord(chains[x], is_tag(x.written), y) for x, y in zip(words, breaks, strict=True)
        ]
        shift, stride = search.frame_shift, search.stride
        pieces = []
        owners: list[int | None] = []
        for first, end, numbers in match(search.sounds(emissions), text, search.tolerance):
            start = round(first * shift, 6)
            length = (duration if end >= len(emissions) else round(end * shift, 6)) - start
            said = [words[i] for i in numbers]
            if said and chains[said[0]]:
                part = None if spectra is None else spectra[first * stride : end * stride]
                piece = self._forced(search, emissions[first:end], part, said, length)
            else:
                piece = garbage_piece([x.written for x in said] or [""], length)
            pieces.append((start, piece))
            owners += numbers or [None]
        return in_a_row(pieces, duration), owners

    def _forced(
        self,
        search: WordSearch,
        emissions: Emissions,
        spectra: np.ndarray | None,
        words: Sequence[Word],
        duration: float,
    ) -> Piece:
        """The confidences are those of the search's own boundaries, before any refinement."""
        if (path := search.force_words(emissions, words)) is None or path.words is None:
            raise InputError(f"{len(words)} words do not fit into {duration:g} s of audio")
        aligned = path.words
        phones = rough = to_tier(path.phones, path.firsts, search.frame_shift, duration)
        if self.refinement is not None and spectra is not None:
            phones = self._refined(rough, aligned, spectra, self.refinement)
        states = aligned.phone_labels.shape[1]
        found = fits(
            emissions, aligned.frame_labels, search.scale.item(), states, search.frame_shift
        )
        of_word = found.of_word
        if not self.strict:
            of_word = partial(of_word, middle=search.tolerance.word_fit)
        firsts = list(accumulate((count for _, count in aligned.words), initial=0))
        spoken = []
        for (word, _), first, end in zip(aligned.words, firsts, firsts[1:], strict=False):
            if word is not None:
                confidence = of_word(rough[first].start, rough[end - 1].end)
                spoken.append(Interval(phones[first].start, phones[end - 1].end, word, confidence))
        return Piece(phones, tuple(spoken), found)

    def _without_gaps(self, features: Tensor) -> tuple[Tensor, np.ndarray | None, list[Gap]]:
        """The remaining features, their log spectra if they tell, and the gaps."""
        front_end = self.acoustic.front_end
        if self.search.silence is None or not len(features):
            return features, None, []
        if (spectra := log_spectra(front_end, features)) is None or not self.cuts_gaps:
            return features, spectra, []
        static = features[:, : front_end.deltas.input_size]
        kept, gaps = find_gaps(static, spectra, front_end.frame_shift)
        if not gaps:
            return features, spectra, []
        return features[torch.from_numpy(kept)], spectra[kept], gaps

    def _refined(
        self, phones: Tier, aligned: AlignedWords, spectra: np.ndarray, how: Refinement
    ) -> Tier:
        times = np.array([*(x.start for x in phones), phones[-1].end])
        silent = [word is None for word, count in aligned.words for _ in range(count)]
        shift = self.acoustic.front_end.frame_shift
        moved = refine(times, silent, spectra, shift, partial(self._odds, aligned), how).tolist()
        return tuple(map(Interval, moved, moved[1:], (x.label for x in phones)))

    def _odds(self, aligned: AlignedWords, frames: np.ndarray) -> np.ndarray:
        """For `refine`. A phone scores as the best of its states."""
        emissions = aligned.emissions
        pairs = torch.cat([aligned.phone_labels[:-1], aligned.phone_labels[1:]], 1)
        rows = torch.from_numpy(frames) // self.search.stride
        parts = []
        for block, both in zip(rows.split(_BLOCK), pairs.clamp_min(0).split(_BLOCK), strict=True):
            if isinstance(emissions, Tensor):
                scores = emissions[block[:, :, None], both[:, None]].float().cpu()
            else:
                scores = emissions.at(block, both)
            parts.append(scores.unflatten(2, (2, -1)).amax(3).diff()[..., 0])
        known = (pairs >= 0).all(1, keepdim=True)  # garbage prefers nothing
        weight = self.search.scale.item() / self.search.stride
        return (-weight * known * torch.cat(parts).nan_to_num(0, 0, 0)).numpy()
