"""The forced alignments of a word model's training set, and the targets that they give."""

import logging
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.adaptation.speaker_training import SpeakerTransforms
from ssvm_torch.errors import InputError
from ssvm_torch.features.strides import at_stride, strided
from ssvm_torch.language.decoder import Spoken
from ssvm_torch.language.lexicon import GARBAGE, SILENCE, UNKNOWN, Lexicon
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.packing import pack, unpack
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.scorers.moments import native_mixtures
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.batches import transformed
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.data.targets import AlignedPhones, Target

log = logging.getLogger(__name__)


class Alignment(NamedTuple):
    """It outlives a change of tying, since `slots` [T] counts the states along the phones."""

    words: list[Spoken]
    slots: Tensor
    ends: Tensor  # [N], of the phones, in frames of features


_Packed = tuple[list[Spoken], bytes, bytes]  # an alignment, as it is kept and stored


class ForcedAligner:
    """Keeps the training set's alignments, and writes them into its targets in a model's labels."""

    def __init__(self, lexicon: Lexicon, states: int, train: Examples, beam: float | None) -> None:
        self.lexicon, self.states, self.train, self.beam = lexicon, states, train, beam
        self.texts: dict[int, list[str]] = {}
        self._alignments: dict[int, _Packed] = {}
        self._spoken: dict[Spoken, Spoken] = {}  # so that equal words are one object
        self.transforms: dict[str, Tensor] = {}  # by speaker, in speaker-adaptive training
        self.stride = 1  # the frames of features for each frame of the alignments
        self.least_phones: dict[int, int] = {}
        unknown = Counter[str]()
        silence = (None, (SILENCE,))
        for i in list(train.used):
            words = lexicon.split(train.utterances[i].text or "")
            length = train.features.lengths[i]
            unknown.update(word.written for word in words if word.entry is None)
            text = [sys.intern(word.entry or UNKNOWN) for word in words]
            spoken = [(word, min(lexicon.pronunciations(word), key=len)) for word in text]
            count = sum(len(phones) for _, phones in spoken)
            self.least_phones[i] = max(count, 1)
            if states * self.least_phones[i] > length:
                train.leave_out_as_short(i, "words", 1)
                continue
            self.texts[i] = text
            slots = torch.arange(length) * (count + 2) * states // length
            self._alignments[i] = self._from_path(i, [silence, *spoken, silence], slots)
        if not any(word != UNKNOWN for text in self.texts.values() for word in text):
            raise InputError("the lexicon has none of the words of the training transcripts")
        if unknown:
            common = ", ".join(word for word, _ in unknown.most_common(10))
            log.warning(
                "%d words are not in the lexicon and count as garbage: %s", len(unknown), common
            )

    def attach(self, model: WordRecognizer) -> None:
        """Makes `model` the one that aligns, and whose labels and frame rate the targets have."""
        self.model = model
        self.use_states(model.tying.states)
        if model.stride != self.stride:
            self._lower_rate(model.stride)
        self._set_targets(self.train)

    def add_word_rivals(self) -> None:
        """Under a weak grammar the acoustic model has to tell the words apart by itself."""
        model = self.model
        unigrams = estimate(self.texts.values(), 1)
        graph = model.compiler.grammar(self.lexicon, unigrams, (UNKNOWN,) in unigrams)
        model.competitors = model.language.decoder_for(graph, self.lexicon.words).states

    def alignment(self, i: int) -> Alignment:
        words, slots, ends = self._alignments[i]
        return Alignment(words, unpack(slots), unpack(ends))

    def encoded(self, i: int) -> Tensor:
        """[T, E], an utterance's frames as the model's scorer takes them."""
        encoded = self.model.acoustic.encode_recording(self.train.features[i])
        return transformed(encoded, self.transforms.get(self._speaker(i)))

    def realign(self, examples: Examples) -> None:
        model = self.model
        mixtures = native_mixtures(self.model.scorer)

        def emissions(i: int) -> Emissions:
            if mixtures is not None:
                return OnDemand(mixtures, self.encoded(i))
            if not self.transforms:
                return model.searcher.emissions(model.acoustic, self.train.features[i])
            with model.acoustic.lock:
                return model.searcher.complete(model.acoustic.scores(self.encoded(i)[None]))[0][0]

        def align(i: int) -> tuple[int, _Packed]:
            if (path := model.searcher.state_path(emissions(i), self.texts[i], self.beam)) is None:
                raise InputError(f"{self.train.utterances[i].source}: no path fits its transcript")
            return i, self._from_path(i, path.words, path.slots)

        share = ranks.own(examples.used)
        with model.evaluating():
            jobs = in_parallel(align, share)
            self._alignments |= ranks.merged(dict(progress.bar(jobs, "Aligning", len(share))))
        self._set_targets(examples)

    def fit_speakers(self, examples: Examples, prior_frames: float) -> None:
        """Estimates each speaker's transform again, under the present Gaussians and alignments."""
        speakers: dict[str, list[int]] = {}
        for i in examples.used:
            speakers.setdefault(self._speaker(i), []).append(i)

        def aligned(used: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
            for i in used:
                yield (
                    self.model.acoustic.encode_recording(examples.features[i]),
                    examples.targets[i].frames,
                )

        share = ranks.own(list(speakers))
        found = SpeakerTransforms(self.model, prior_frames)
        found.load_state_dict({x: self.transforms[x] for x in share if x in self.transforms})
        with self.model.evaluating():
            found.update((x, aligned(speakers[x])) for x in progress.bar(share, "Speakers"))
        self.transforms |= ranks.merged(found.state_dict())
        for i in self.train.used:
            self.train.targets.change(i, transform=self.transforms.get(self._speaker(i)))

    def count_transitions(self, examples: Examples) -> None:
        """Sets the model's probabilities of staying in each state, if it learns them."""
        if (table := self.model.hmm_transitions) is None:
            return
        frames, visits = counts = torch.zeros(2, len(table) + 1, dtype=torch.int64)
        for i in ranks.own(examples.used):
            labels = examples.targets[i].frames % len(frames)  # garbage comes last
            entered = self.alignment(i).slots.diff(prepend=torch.tensor([-1])) != 0
            frames += labels.bincount(minlength=len(frames))
            visits += labels[entered].bincount(minlength=len(frames))
        ranks.add_up(counts)
        leaving = ((visits + 1) / (frames + 2))[:-1].clamp(0.01, 0.99)
        table.copy_(torch.stack([1 - leaving, leaving], 1).log())

    def use_states(self, states: int) -> None:
        """Shares each phone's frames evenly among another number of states."""
        if states == self.states:
            return
        for i in list(self.train.used):
            words, slots, ends = self.alignment(i)
            if states * self.least_phones[i] > len(slots):
                self.train.leave_out_as_short(i, "words", self.stride)
                continue
            phones = slots // self.states
            sizes = phones.bincount()
            within = torch.arange(len(slots)) - (sizes.cumsum(0) - sizes)[phones]
            slots = phones * states + within * states // sizes[phones]
            self._alignments[i] = words, pack(slots), pack(ends)
        self.states = states

    def state_dict(self) -> dict[str, Any]:
        return {"alignments": self._alignments, "transforms": self.transforms}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._alignments = dict(state["alignments"])
        self.transforms = dict(state["transforms"])
        self._set_targets(self.train)

    def _speaker(self, i: int) -> str:
        utterance = self.train.utterances[i]
        return repr((*utterance.session, utterance.speed))

    def _from_path(self, i: int, words: list[Spoken], slots: Tensor) -> _Packed:
        sizes = (slots // self.states).bincount(minlength=sum(len(x) for _, x in words))
        ends = (sizes.cumsum(0) * self.stride).clamp_max(self.train.features.lengths[i])
        words = [self._spoken.setdefault(x, x) for x in _widen_garbage(words)]
        return words, pack(slots), pack(ends)

    def _lower_rate(self, stride: int) -> None:
        assert self.stride == 1, "only the last model of a run may differ in its rate"
        self.stride = stride
        for i in list(self.train.used):
            if self.states * self.least_phones[i] > strided(self.train.features.lengths[i], stride):
                self.train.leave_out_as_short(i, "words", stride)
            else:
                words, slots, ends = self.alignment(i)
                self._alignments[i] = words, pack(at_stride(slots, stride)), pack(ends)

    def _set_targets(self, examples: Examples) -> None:
        tying, numbers = self.model.tying, self.model.compiler.numbers
        for i in examples.used:
            words, slots, ends = self.alignment(i)
            labels = tying.along(words)
            frames = labels.flatten()[slots]
            frames[frames == tying.size] = -1  # garbage has no label to learn
            phones = torch.tensor([numbers[x] for _, y in words for x in y])
            self.train.targets[i] = Target(
                frames,
                torch.ones((), dtype=torch.bool).expand(len(frames)),
                torch.tensor([self.lexicon.numbers[x] for x in self.texts[i]], dtype=torch.int64),
                stride=self.stride,
                phones=AlignedPhones(phones, labels, ends),
                transform=self.transforms.get(self._speaker(i)),
            )


def _widen_garbage(words: list[Spoken]) -> list[Spoken]:
    """A silence beside garbage takes most of the unknown word, and must not learn from that."""
    near = {i + step for i, x in enumerate(words) if x[1] == (GARBAGE,) for step in (-1, 1)}
    garbage = UNKNOWN, (GARBAGE,)
    return [garbage if i in near and x[1] == (SILENCE,) else x for i, x in enumerate(words)]
