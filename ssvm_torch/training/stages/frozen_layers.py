"""Cuts a pretrained encoder in two. The frozen part runs once, into a cache that training reads."""

import copy
import functools
import logging
from collections.abc import Generator, Iterable
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from ssvm_torch.corpora.cache import checksums, pretrained_identity
from ssvm_torch.corpora.store import Batches, Work
from ssvm_torch.errors import InputError
from ssvm_torch.features import HubEncoder, Normalize
from ssvm_torch.features.calling import inference
from ssvm_torch.recognizer import CtcRecognizer
from ssvm_torch.recognizer.ctc_language import CtcLanguage
from ssvm_torch.scorers import Linear
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, SpeechData, sizes_within
from ssvm_torch.training.job import Job
from ssvm_torch.training.settings import Finetune

log = logging.getLogger(__name__)

_SECONDS = 30  # in a batch of the frozen part


def freeze_lower_layers(model: CtcRecognizer, finetune: Finetune) -> int:
    """Gives the cut: how many of the encoder's layers are frozen."""
    encoder, tuned = model.encoder, finetune.layers
    if not isinstance(encoder, HubEncoder):
        if tuned not in ("auto", "all") or finetune.gradient_checkpointing:
            raise InputError("finetune: is for a pretrained encoder, and this model has none")
        return 0
    stack = encoder.stack
    if tuned == "auto":
        tuned = -(-stack.depth // 3) if isinstance(model.scorer, Linear) else 0
    count = stack.depth if tuned == "all" else int(tuned)
    if count > stack.depth:
        raise InputError(f"finetune.layers is {count}, but the encoder has {stack.depth}")
    log.info("Tuning %d of the encoder's %d layers", count, stack.depth)
    stack.tune_above(stack.depth - count)
    return stack.depth - count


class _Above(nn.Module):
    def __init__(self, whole: HubEncoder, cut: int, checkpointing: bool) -> None:
        super().__init__()
        self.whole, self.cut, self.checkpointing = whole, cut, checkpointing

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        return self.whole.stack.above(self.cut, x, lengths, self.checkpointing)


def upper_part(model: CtcRecognizer, cut: int, finetune: Finetune) -> CtcRecognizer:
    """A model that shares these weights, takes what `cached_below` gives, and decodes greedily."""
    shared = {id(x): x for x in (*model.children(), model.language, model.config)}
    upper = copy.deepcopy(model, shared)
    upper.language = CtcLanguage(tuple(model.labels), model.blank)
    if isinstance(model.encoder, HubEncoder):
        upper.encoder = _Above(model.encoder, cut, finetune.gradient_checkpointing)
    if cut:
        upper.normalize = Normalize(model.encoder.stack.size_below(cut)).bfloat16()
    return upper


def for_scoring(
    model: CtcRecognizer, cut: int, data: SpeechData, job: Job
) -> tuple[CtcRecognizer, SpeechData]:
    """A network, and its input for dev and test, that give just the scores of the whole model."""
    if not cut or not model.encoder.stack.fits_bfloat16_below(cut):
        return model, data
    upper = upper_part(model, cut, job.settings.finetune)
    upper.normalize.float()
    return upper, cached_below(model, cut, data, job, data.held_out)


def cached_below(
    model: CtcRecognizer, cut: int, data: SpeechData, job: Job, splits: Iterable[str]
) -> SpeechData:
    """With the output of the frozen layers in place of the features of these splits."""
    if not cut:
        return data
    data = copy.copy(data)
    stack = model.encoder.stack
    common = [pretrained_identity(model.encoder), checksums(model.normalize.state_dict())]
    common += [cut, stack.taps, stack.longest, stack.bfloat16]
    with inference(model), job.fit.holding(model):
        for split in splits:
            exact = split != "train" and stack.fits_bfloat16_below(cut)
            identity = [*common, job.fit.device.type if exact else job.fit.precision]
            examples = copy.copy(getattr(data, split))
            compute = functools.partial(_outputs, model, cut, examples, job, exact)
            work = Work(_batches(examples, exact), compute, examples.features.lengths)
            examples.features = examples.features.derived(identity, stack.size_below(cut), work)
            setattr(data, split, examples)
    return data


def _batches(examples: Examples, exact: bool) -> Batches:
    order = torch.tensor(examples.features.lengths, dtype=torch.int64).argsort(stable=True)
    sizes = sizes_within(0 if exact else _SECONDS, (x.duration for x in examples.utterances))
    return [x.tolist() for x in order.split(sizes)]


def _outputs(
    model: CtcRecognizer, cut: int, examples: Examples, job: Job, exact: bool, batches: Batches
) -> Generator[list[Tensor], None, None]:
    """If `exact`, they are computed as in decoding."""
    acoustic = model.acoustic
    frames = sum(examples.features.lengths[i] for batch in batches for i in batch)
    size = frames * model.encoder.stack.size_below(cut) * 2 / 1e9
    log.info("Caching the frozen layers for %s: %.2f GB", examples.utterances[0].split, size)

    def run(batch: list[int]) -> list[Tensor]:
        x, lengths = examples.padded(batch, multiple=1)
        with nullcontext() if exact else job.fit.autocast():
            y = model.encoder.stack.below(cut, acoustic.normalize(acoustic.placed(x)), lengths)
        return [row[:length] for row, length in zip(y.bfloat16().cpu(), lengths, strict=True)]

    spread = in_parallel if job.fit.device.type == "cpu" else map
    yield from progress.bar(spread(run, batches), "Frozen layers", len(batches))
