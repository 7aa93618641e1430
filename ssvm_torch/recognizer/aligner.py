"""The third part of a recogniser: from a recording and its text to times and confidences."""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.aligning.boundaries import log_spectra, refine
from ssvm_torch.aligning.confidence import fits
from ssvm_torch.aligning.gaps import Gap, find_gaps, with_gaps
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.recognizer.acoustic import AcousticModel
from ssvm_torch.recognizer.search import AlignedWords, Search

_BLOCK = 512  # boundaries scored at once
_TRUST = 0.4  # in the scaled scores, whose neighbouring frames tell much the same


@dataclass(frozen=True, eq=False)
class Aligner:
    """Aligns a text under any search. Threads may share one.

    Where the search has a label for silence, digital silence is cut out before it and put back
    after. Where it finds words, they get confidences, and if the aligner `refines`, the boundaries
    of their phones move to where the spectrum changes.
    """

    acoustic: AcousticModel
    search: Search
    refines: bool = False

    def __call__(
        self, features: Tensor, text: str, duration: float, condition: Tensor | None = None
    ) -> Transcription:
        """For one recording's features [T, F]."""
        features, spectra, gaps = self._without_gaps(features)
        kept = duration - sum(length for _, length in gaps)
        with self.acoustic.lock:
            path = self.search.force(self.acoustic, features, text, kept, condition)
        rough = to_tier(path.phones, path.firsts, self.search.frame_shift, kept)
        if path.words is None:
            return Transcription(rough, None, kept)
        phones = rough
        if self.refines and spectra is not None:
            phones = self._refined(rough, path.words, spectra)
        result = self._with_words(phones, rough, path.words)
        return with_gaps(result, gaps, duration) if gaps else result

    def _without_gaps(self, features: Tensor) -> tuple[Tensor, np.ndarray | None, list[Gap]]:
        """The remaining features, their log spectra if they tell, and the gaps."""
        front_end = self.acoustic.front_end
        if self.search.silence is None or not len(features):
            return features, None, []
        if (spectra := log_spectra(front_end, features)) is None:
            return features, None, []
        static = features[:, : front_end.deltas.input_size]
        kept, gaps = find_gaps(static, spectra, front_end.frame_shift)
        if not gaps:
            return features, spectra, []
        return features[torch.from_numpy(kept)], spectra[kept], gaps

    def _refined(self, phones: Tier, aligned: AlignedWords, spectra: np.ndarray) -> Tier:
        times = np.array([*(x.start for x in phones), phones[-1].end])
        silent = [word is None for word, count in aligned.words for _ in range(count)]
        shift = self.acoustic.front_end.frame_shift
        moved = refine(times, silent, spectra, shift, partial(self._odds, aligned)).tolist()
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
        weight = _TRUST * self.search.scale.item() / self.search.stride
        return (-weight * known * torch.cat(parts).nan_to_num(0, 0, 0)).numpy()

    def _with_words(self, phones: Tier, rough: Tier, aligned: AlignedWords) -> Transcription:
        """The confidences are those of the `rough` phones, which are the search's own."""
        states = aligned.phone_labels.shape[1]
        scale = self.search.scale.item()
        shift = self.search.frame_shift
        found = fits(aligned.emissions, aligned.frame_labels, scale, states, shift)
        firsts = list(accumulate((count for _, count in aligned.words), initial=0))
        words = []
        for (word, _), first, end in zip(aligned.words, firsts, firsts[1:], strict=False):
            if word is not None:
                confidence = found.of_word(rough[first].start, rough[end - 1].end)
                words.append(Interval(phones[first].start, phones[end - 1].end, word, confidence))
        duration = rough[-1].end
        return Transcription(
            phones, tuple(words), duration, aligned.unknown, confidence=found.of_utterance()
        )
