"""A phone model's targets, and what is estimated from them: transitions, durations, Gaussians."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch import ranks
from ssvm_torch.corpora import Corpus, Utterance
from ssvm_torch.criteria.layers import SemiMarkovLayer
from ssvm_torch.errors import InputError
from ssvm_torch.features.strides import at_stride, strided
from ssvm_torch.formats.intervals import frame_places
from ssvm_torch.language.topology import steps_within
from ssvm_torch.packing import pack, unpack
from ssvm_torch.recognizer import PhoneRecognizer
from ssvm_torch.recognizer.settings import PhoneSettings
from ssvm_torch.spaces import Transcript
from ssvm_torch.spaces.references import label_changes
from ssvm_torch.training import progress
from ssvm_torch.training.data.batches import Batch
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.data.targets import Target, Targets
from ssvm_torch.training.settings import Data, Em, Settings
from ssvm_torch.training.stages.gaussians import (
    aligner_parts,
    fit_gaussians,
)
from ssvm_torch.training.stages.statistics import fit_feature_maps

_ALIGNER_STATES = 3


def label_tables(data: Data, corpus: Corpus) -> tuple[dict[str, str], dict[str, str | None]]:
    rename = corpus.rename if data.rename is None else dict(data.rename)
    fold = corpus.fold if data.fold is None else dict(data.fold)
    if data.train_folded:
        folded = {x: y for x, y in fold.items() if y is not None}
        rename = folded | {x: folded.get(y, y) for x, y in rename.items()}
    return rename, fold


def phone_labels(utterances: Iterable[Utterance], rename: dict[str, str]) -> list[str]:
    return sorted({rename.get(x, x) for u in utterances for x in u.labels or ()})


def fit_phone_gaussians(model: PhoneRecognizer, em: Em, train: Examples) -> None:
    """EM, which also moves the boundaries between a phone's states in the targets."""
    realign = (lambda: _realign_states(model, train)) if model.topology.states > 1 else None

    def compute() -> tuple[Any, dict[int, bytes]]:
        fit_gaussians(model, train, em.iterations, em.smoothing, realign)
        return model.state_dict(), {i: pack(x.frames) for i, x in train.targets.items() if realign}

    model.acoustic_scale.fill_(em.acoustic_scale)
    weights, frames = progress.stage("gaussians", compute)
    model.load_state_dict(weights)
    for i, states in frames.items():
        train.targets.change(i, frames=unpack(states))


def set_phone_targets(model: PhoneRecognizer, settings: Settings, train: Examples) -> None:
    """Uses the corpus's times if it has them and may, and otherwise estimates them."""
    untimed = [u for u in train.utterances if u.intervals is None]
    if settings.data.times and 0 < len(untimed) < len(train.utterances):
        raise InputError(
            f"{untimed[0].source}: its labels have no times, but others have. "
            "To train without any, set data.times=false"
        )
    timed = settings.data.times and not untimed
    latent = not timed or settings.data.reference == "transcript"
    states, stride = model.topology.states, model.stride
    texts = {}
    for i in list(train.used):
        utterance, length = train.utterances[i], train.features.lengths[i]
        try:
            labels = model.searcher.indices(utterance.labels or ())
        except InputError as error:
            raise InputError(f"{utterance.source}: {error}") from None
        texts[i] = labels.unique_consecutive()
        count = strided(length, stride)
        room = count // states if timed else min(count // states, length // _ALIGNER_STATES)
        if latent and len(texts[i]) > room:
            train.leave_out_as_short(i, "labels", stride)
        elif timed:
            places = frame_places(utterance.intervals or (), length, model.front_end.frame_shift)
            frames = at_stride(torch.nn.functional.pad(labels, (0, 1), value=-1)[places], stride)
            train.targets[i] = _target(model, frames, texts[i] if latent else None)
    if not timed:
        estimated = progress.stage(
            "flat start", lambda: _flat_start(model.config, settings, train, texts)
        )
        for i, packed in estimated.items():
            train.targets[i] = _target(model, at_stride(unpack(packed), stride, states), texts[i])


def _target(model: PhoneRecognizer, labels: Tensor, text: Tensor | None = None) -> Target:
    frames = model.topology.spread(labels)
    starts = torch.ones_like(frames, dtype=torch.bool)
    if isinstance(model.layer, SemiMarkovLayer):  # a run too long for one segment is cut evenly
        sizes = frames.unique_consecutive(return_counts=True)[1]
        pieces = (-(-sizes // model.layer.max_duration)).repeat_interleave(sizes)
        piece = steps_within(sizes) * pieces // sizes.repeat_interleave(sizes)
        starts = label_changes(frames) | label_changes(piece)
    transcript = None if text is None else model.topology.expand(text)
    return Target(frames, starts, transcript, stride=model.stride)


def _flat_start(
    config: dict[str, Any], settings: Settings, train: Examples, texts: dict[int, Tensor]
) -> dict[int, bytes]:
    """Packed frame labels, from a Gaussian HMM that starts from evenly spaced phones."""
    spec = PhoneSettings.from_dict(
        {"states_per_label": _ALIGNER_STATES} | aligner_parts(settings.em)
    )
    aligner = PhoneRecognizer(config | {"model": spec.to_dict()}, trusted=True)
    train = copy.copy(train)
    fit_feature_maps(aligner, train)
    aligner.acoustic_scale.fill_(settings.em.acoustic_scale)
    train.targets = Targets()
    for i in train.used:
        length = train.features.lengths[i]
        text = texts[i]
        train.targets[i] = _target(aligner, text[torch.arange(length) * len(text) // length], text)

    def best(batch: Batch) -> Tensor:
        rows = [aligner.topology.expand(texts[i]) for i in batch.indices]
        transcript = Transcript(pad_sequence(rows, batch_first=True), list(map(len, rows)))
        space = aligner.space(aligner(batch.features, batch.lengths), batch.lengths)
        return space.restrict(transcript).viterbi().labels

    def realign() -> None:
        count_transitions(aligner, train)
        _realign(train, best)

    em = settings.em
    fit_gaussians(
        aligner, train, em.flat_start_iterations, em.smoothing, realign, True, "flat_start"
    )
    with aligner.evaluating():
        realign()
    return {i: pack(x.frames // aligner.topology.states) for i, x in train.targets.items()}


def _realign_states(model: PhoneRecognizer, train: Examples) -> None:
    """Moves the boundaries between a phone's states, and keeps those between phones."""
    owners = torch.arange(model.topology.size) // model.topology.states

    def best(batch: Batch) -> Tensor:
        frames = batch.labels
        phones = (frames // model.topology.states)[..., None]
        (scores,) = model(batch.features, batch.lengths)
        scores = scores.masked_fill((phones != owners) & (phones >= 0), -math.inf)
        return torch.where(frames < 0, -1, model.space((scores,), batch.lengths).viterbi().labels)

    _realign(train, best)
    count_transitions(model, train)


def _realign(train: Examples, best: Callable[[Batch], Tensor]) -> None:
    found = {
        i: pack(row[: len(target.frames)])
        for batch in train
        for i, target, row in zip(batch.indices, batch.targets, best(batch), strict=True)
    }
    for i, frames in ranks.merged(found).items():
        train.targets.change(i, frames=unpack(frames))


@torch.no_grad()
def count_transitions(model: PhoneRecognizer, train: Examples) -> None:
    """Sets the layer's scores to smoothed log frequencies."""
    layer, size = model.layer, model.topology.size
    longest = layer.max_duration if isinstance(layer, SemiMarkovLayer) else 1
    # An extra last label collects the unknown frames, which are -1.
    pairs, first = torch.zeros(size + 1, size + 1), torch.zeros(size + 1)
    durations, one = torch.zeros(longest, size + 1), torch.ones(())
    for target in train.targets.values():
        labels, begins = target.frames[target.starts], target.starts.nonzero()[:, 0]
        sizes = begins.diff(append=torch.tensor([len(target.frames)]))
        pairs.index_put_((labels[:-1], labels[1:]), one, accumulate=True)
        durations.index_put_((sizes - 1, labels), one, accumulate=True)
        first[labels[0]] += 1
    pairs = (pairs[:-1, :-1] + 0.1) * layer.allowed
    shares = pairs / pairs.sum(1, keepdim=True)
    if model.transitions is None:
        layer.transitions.copy_(torch.where(layer.allowed, shares, 1).log())
        layer.start.copy_((first[:-1] + 0.1).log().log_softmax(0))
    elif hasattr(model.transitions, "fit"):
        model.transitions.fit(shares)
    if isinstance(layer, SemiMarkovLayer) and hasattr(layer.durations, "fit"):
        layer.durations.fit(durations[:, :-1])  # type: ignore[operator]
