"""Aligns a text with a word model: the search, and then its boundaries and its confidences."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.aligning.boundaries import log_spectra, refine, without_deltas
from ssvm_torch.aligning.confidence import fits
from ssvm_torch.aligning.gaps import find_gaps, with_gaps
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.language.lexicon import Word
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.recognizer.word_search import WordSearch

_BLOCK = 512  # boundaries scored at once
_TRUST = 0.4  # in the scaled scores, whose neighbouring frames tell much the same


def align(
    model: WordSearch,
    features: Tensor,
    words: Sequence[tuple[Word, Pronunciations]],
    duration: float,
    refines: bool,
) -> Transcription:
    """A word with no pronunciations is garbage."""
    front_end, gaps = model.front_end, list[tuple[float, float]]()
    if (spectra := log_spectra(front_end, features)) is not None and len(features):
        kept, gaps = find_gaps(without_deltas(front_end, features), spectra, front_end.frame_shift)
        if gaps:
            features, spectra = features[torch.from_numpy(kept)], spectra[kept]
    heard, garbage = duration - sum(x for _, x in gaps), model.lexicon.pronunciations(None)
    graph = model.compiler.sentence([(x.entry, y or garbage) for x, y in words])
    emissions = model.emissions(features)
    path = model.sentence_path(model.decoder_for(graph, [x.written for x, _ in words]), emissions)
    if path is None:
        raise InputError(f"{len(words)} words do not fit into {heard:g} s of audio")
    labels, scale = path.frame_labels(len(emissions), model.tying.size), model.acoustic_scale.item()
    found = fits(emissions, labels, scale, model.tying.states, model.frame_shift)
    labelled = [x for _, phones in path.words for x in phones]
    sizes = (path.slots // path.labels.shape[1]).bincount(minlength=len(labelled))
    rough = phones = to_tier(labelled, (sizes.cumsum(0) - sizes).tolist(), model.frame_shift, heard)
    if spectra is not None and refines:
        times = np.array([*(x.start for x in rough), heard])
        silent = [word is None for word, spoken in path.words for _ in spoken]
        prefers = partial(_odds, model, emissions, path.labels.long())
        moved = refine(times, silent, spectra, front_end.frame_shift, prefers).tolist()
        phones = tuple(map(Interval, moved, moved[1:], labelled))
    timed, firsts = [], list(accumulate((len(x) for _, x in path.words), initial=0))
    for (word, _), first, end in zip(path.words, firsts, firsts[1:], strict=False):
        if word is not None:
            confidence = found.of_word(rough[first].start, rough[end - 1].end)
            timed.append(Interval(phones[first].start, phones[end - 1].end, word, confidence))
    result = Transcription(phones, tuple(timed), heard, confidence=found.of_utterance())
    return with_gaps(result, gaps, duration) if gaps else result


def _odds(
    model: WordSearch, emissions: Emissions, labels: Tensor, frames: np.ndarray
) -> np.ndarray:
    """For `refine`. A phone scores as the best of its states, which `labels` [N, K] lists."""
    pairs, parts = torch.cat([labels[:-1], labels[1:]], 1), []
    rows = torch.from_numpy(frames) // model.stride
    for block, both in zip(
        rows.split(_BLOCK), pairs.clamp_max(model.tying.size - 1).split(_BLOCK), strict=True
    ):
        if isinstance(emissions, Tensor):
            scores = emissions[block[:, :, None], both[:, None]].float().cpu()
        else:
            scores = emissions.at(block, both)
        parts.append(scores.unflatten(2, (2, -1)).amax(3).diff()[..., 0])
    known = (pairs < model.tying.size).all(1, keepdim=True)  # garbage prefers nothing
    weight = _TRUST * model.acoustic_scale.item() / model.stride
    return (-weight * known * torch.cat(parts).nan_to_num(0, 0, 0)).numpy()
