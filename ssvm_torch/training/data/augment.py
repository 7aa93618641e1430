"""Variations of the training set: other speeds, masks (Park et al. 2019) and channel offsets."""

import dataclasses
from collections.abc import Container, Sequence

import torch
from torch import Tensor

from ssvm_torch.corpora import Corpus, Utterance
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.training.settings import Augment

_MASKED_FRAMES = 6


def add_speeds(corpus: Corpus, speeds: Sequence[float], names: Container[str]) -> Corpus:
    """Copies the training utterances that have these `names`."""

    def at(u: Utterance, speed: float) -> Utterance:
        timed = u.intervals and tuple(
            x._replace(start=x.start / speed, end=x.end / speed) for x in u.intervals
        )
        return dataclasses.replace(u, duration=u.duration / speed, intervals=timed, speed=speed)

    stored = any(u.width for u in corpus.utterances)  # features cannot be played at another speed
    copies = (
        at(u, speed)
        for speed in speeds
        if speed != 1 and not stored
        for u in corpus["train"]
        if u.name in names
    )
    return dataclasses.replace(corpus, utterances=(*corpus.utterances, *copies))


def perturb(features: Tensor, model: Recognizer, augment: Augment) -> Tensor:
    """Front-end features [B, T, F]. A masked value becomes its feature's mean."""
    (batch, frames, size), normalize = features.shape, model.normalize
    orders = model.front_end.deltas.order + 1
    if augment.offset:  # a constant offset leaves the deltas as they are
        noise = torch.nn.functional.pad(
            torch.randn_like(features[:, :1, : size // orders]), (0, size - size // orders)
        )
        features = features + augment.offset * normalize.deviation * noise
    if augment.feature_masks:
        hidden = torch.rand_like(features[:, :1, : size // orders]) < augment.feature_masks
        features = torch.where(hidden.repeat(1, 1, orders), normalize.mean, features)
    if augment.time_masks and frames:
        centres = (
            torch.rand(batch, 1, frames, device=features.device)
            < augment.time_masks / _MASKED_FRAMES
        )
        hidden = torch.nn.functional.max_pool1d(
            centres.float(), _MASKED_FRAMES, 1, _MASKED_FRAMES // 2
        )
        features = torch.where(hidden[..., :frames].mT > 0, normalize.mean, features)
    return features
