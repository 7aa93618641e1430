"""Gives a word model a network to align with, which learns from the model's own alignments."""

import copy
import logging
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch

from ssvm_torch import ranks
from ssvm_torch.aligning.degrading import RATE
from ssvm_torch.aligning.network import AligningNetwork
from ssvm_torch.aligning.network_training import ROW_SECONDS, Batches, Example, training_steps
from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.features.resampling import resample
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.language.ipa import nearest_english
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.aligning_network import NETWORK, NetworkParts
from ssvm_torch.recognizer.storage import ENGLISH
from ssvm_torch.training import progress
from ssvm_torch.training.job import Job
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)


def check(settings: Settings) -> None:
    if settings.aligning_network.epochs and settings.model.kind != "words":
        raise InputError("aligning_network.epochs: is for an HMM word model, and this is none")


def add_network(model: WordRecognizer, job: Job) -> None:
    """It starts as the network of `init_from`, or else as the English model's."""
    settings = job.settings.aligning_network
    train = job.data.train.unperturbed()
    utterances = [train.utterances[i] for i in train.used]
    if any(x.width is not None for x in utterances):
        log.info("No aligning network is trained, since it needs audio")
        return
    own = None if job.old is None else cast(WordRecognizer, job.old).aligning_network
    start = AligningNetwork.read(ENGLISH / NETWORK) if own is None else own.network
    sounds = sounds_of(model.tying)
    nearest = {x: y for x, y in nearest_english(list(sounds)).items() if y in start.sounds}
    like = nearest | {x: x for x in sounds if x in start.sounds}
    network = start.for_sounds(sounds, like)
    has_new_sounds = {sounds[x] for x in like} != set(sounds.values())

    def compute() -> Any:
        with ranks.first_goes_first():
            return None if ranks.rank() else trained()  # only the first process saves the model

    def trained() -> Any:
        step = math.ceil(train.minutes / settings.most_minutes)
        if not (examples := aligned_examples(model, utterances[::step], network)):
            return None
        seconds = settings.epochs * sum(len(x.samples) for x in examples) / RATE
        steps = math.ceil(seconds / ROW_SECONDS / settings.batch_size)
        steps = max(steps, settings.least_steps if has_new_sounds else 0)
        log.info("Training the aligning network for %d steps", steps)
        batches = Batches(examples, steps, settings.batch_size, job.settings.seed)
        for loss in progress.bar(training_steps(network, batches, settings.lr), "Network", steps):
            progress.draw("aligning_network/cross_entropy", loss)
        return network.state_dict()

    if (weights := progress.stage("aligning network", compute)) is not None:
        network.load_state_dict(weights)
        model.aligning_network = NetworkParts(network)


def sounds_of(tying: Tying) -> dict[str, int]:
    """A number for each phone but silence. Phones that share their HMM states share it."""
    groups, symbols = tying.sounds
    own = {x: symbols[groups[tying.labels(None, [x])[0][0]]] for x in tying.trees}
    numbers = {x: i for i, x in enumerate(sorted(set(own.values()) - {-1}))}
    return {phone: numbers[x] for phone, x in own.items() if x >= 0}


def aligned_examples(
    model: WordRecognizer, utterances: Sequence[Utterance], network: AligningNetwork
) -> list[Example]:
    """Labelled by the model's strict alignment. The log counts those that it cannot align."""
    teacher = copy.copy(model)
    teacher.strict_alignment = teacher.refine_boundaries = True

    def example(utterance: Utterance) -> Example | None:
        source = utterance.source
        samples, rate = read_audio(source.path, source.span, source.channel)
        try:
            phones = teacher.align(samples, utterance.text or "", rate).phones
        except InputError:
            return None
        own = resample(torch.from_numpy(samples), rate, RATE).numpy()
        scale = 32767 / max(np.abs(own).max(), 1e-9)
        return Example.of((own * scale).astype(np.int16), phones, network)

    with model.evaluating():
        made = progress.bar(model.acoustic.map(example, utterances), "Aligning", len(utterances))
        examples = [x for x in made if x is not None]
    if left_out := len(utterances) - len(examples):
        log.info("Left out of the aligning network's training, as not aligned: %d", left_out)
    return examples
