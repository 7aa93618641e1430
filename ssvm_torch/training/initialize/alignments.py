"""The forced alignments of a word model's training set, and the targets that they give."""

import logging
from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.features import GaussianStatistics
from ssvm_torch.language.graphs import INSIDE
from ssvm_torch.language.lexicon import GARBAGE, SILENCE, UNKNOWN, Lexicon
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.language.tree import Context, grow_trees
from ssvm_torch.language.tying import Tying, triphones
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.stages import strided
from ssvm_torch.spaces import Transcript
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, Target
from ssvm_torch.training.initialize.rates import at_stride, too_short

log = logging.getLogger(__name__)


class _Alignment(NamedTuple):
    """It outlives a change of tying, since `slots` [T] counts the states along the phones."""

    words: list[tuple[str | None, tuple[str, ...]]]  # None is a silence
    slots: Tensor


class ForcedAligner:
    """Keeps the training set's alignments, and writes them into its targets in a model's labels."""

    def __init__(self, lexicon: Lexicon, states: int, train: Examples) -> None:
        self.lexicon, self.states, self.train = lexicon, states, train
        self.texts: dict[int, list[str]] = {}
        self.alignments: dict[int, _Alignment] = {}
        self.stride = 1  # the frames of features for each frame of the alignments
        self.least_frames: dict[int, int] = {}
        unknown, silence = Counter[str](), (None, (SILENCE,))
        for i in list(train.used):
            words, length = lexicon.split(train.utterances[i].text or ""), train.features.lengths[i]
            unknown.update(word.written for word in words if word.entry is None)
            text = [word.entry or UNKNOWN for word in words]
            spoken = [(word, min(lexicon.pronunciations(word), key=len)) for word in text]
            count = states * sum(len(phones) for _, phones in spoken)
            self.least_frames[i] = max(count, states)
            if self.least_frames[i] > length:
                train.leave_out(i, too_short("words", 1))
                continue
            slots = torch.arange(length) * (count + 2 * states) // length
            self.texts[i], self.alignments[i] = text, _Alignment([silence, *spoken, silence], slots)
        if not any(word != UNKNOWN for text in self.texts.values() for word in text):
            raise InputError("the lexicon has none of the words of the training transcripts")
        if unknown:
            common = ", ".join(word for word, _ in unknown.most_common(10))
            log.warning(
                "%d words are not in the lexicon and count as garbage: %s", len(unknown), common
            )
        # Under a weak grammar the acoustic model has to tell the words apart by itself.
        self.unigrams = estimate(self.texts.values(), 1)

    def attach(self, model: WordRecognizer) -> None:
        """Makes `model` the one that aligns, and whose labels and frame rate the targets have."""
        self.model = model
        if model.stride != self.stride:
            self._lower_rate(model.stride)
        self.graph = model.compiler.grammar(
            self.lexicon, self.unigrams, (UNKNOWN,) in self.unigrams
        )
        model.competitors = self.states_graph = self.graph.expand()
        for i in self.train.used:
            self._set_target(i)

    def realign(self, examples: Examples) -> None:
        model, units, found = self.model, self.graph.units.tolist(), {}
        with model.evaluating():
            for batch in progress.bar(examples, "Aligning", examples.batch_count):
                texts = [self._numbers(i) for i in batch.indices]
                space = model.space(model(batch.features, batch.lengths), batch.lengths)
                best = space.restrict(
                    Transcript(pad_sequence(texts, True), list(map(len, texts)))
                ).viterbi()
                frames = model.frames(batch.lengths)
                for row, i in enumerate(batch.indices):
                    if best.arcs is None or not best.score[row].isfinite():
                        raise InputError(
                            f"{batch.utterances[row].source}: no path fits its transcript"
                        )
                    found[i] = self._read(best.arcs[row, : frames[row]], units)
        self.alignments |= ranks.merged(found)
        for i in examples.used:
            self._set_target(i)

    def tie(self, context: str, leaves: int) -> Tying:
        plain, tying = self.train.unperturbed(), self.model.tying
        if context == "word":
            spoken = (x for i in plain.used for x in self.alignments[i].words)
            return tying.with_whole_words((x, phones) for x, phones in spoken if x and x != UNKNOWN)
        sums: dict[Context, Any] = {}
        for i in progress.bar(plain.used, "Tying"):
            words, slots = self.alignments[i]
            with self.model.evaluating():
                x = self.model.encode(plain.features[i][None])[0].double()
            rows = GaussianStatistics(x.shape[1], "diagonal")(x)
            contexts = [
                (*y, k)
                for _, phones in words
                for y in triphones(phones)
                for k in range(self.states)
            ]
            totals = rows.new_zeros(len(contexts), rows.shape[1]).index_add(0, slots, rows).numpy()
            for key, total in zip(contexts, totals, strict=True):
                if key[1] != GARBAGE:
                    sums[key] = sums.get(key, 0) + total
        return grow_trees(sums, list(tying.trees), self.states, leaves)

    def state_dict(self) -> dict[int, tuple]:
        return {i: tuple(x) for i, x in self.alignments.items()}

    def load_state_dict(self, state: dict[int, tuple]) -> None:
        self.alignments = {i: _Alignment(*x) for i, x in state.items()}
        for i in self.train.used:
            self._set_target(i)

    def _lower_rate(self, stride: int) -> None:
        assert self.stride == 1, "only the last model of a run may differ in its rate"
        self.stride = stride
        for i in list(self.train.used):
            if self.least_frames[i] > strided(self.train.features.lengths[i], stride):
                self.train.leave_out(i, too_short("words", stride))
            else:
                words, slots = self.alignments[i]
                self.alignments[i] = _Alignment(words, at_stride(slots, stride))

    def _numbers(self, i: int) -> Tensor:
        return torch.tensor([self.lexicon.numbers[x] for x in self.texts[i]], dtype=torch.int64)

    def _read(self, path: Tensor, units: list[list[int]]) -> _Alignment:
        """From the arcs that a path takes, each of which finishes a unit or enters an HMM state."""
        _, targets, _, marks = self.states_graph.arcs[path].unbind(1)
        finished = marks >= 0
        state = torch.where(finished, -1, targets - len(self.graph.end)) % self.states
        words, phones = [], []
        for phone, word, *_ in (units[mark] for mark in marks[finished].tolist()):
            phones.append(self.model.compiler.phones[phone])
            if word != INSIDE:
                words.append((self.lexicon.words[word] if word >= 0 else None, tuple(phones)))
                phones = []
        return _Alignment(words, (finished.cumsum(0) - finished.long()) * self.states + state)

    def _set_target(self, i: int) -> None:
        (words, slots), tying = self.alignments[i], self.model.tying
        labels = torch.tensor([x for word, phones in words for x in tying.labels(word, phones)])
        frames = labels.flatten()[slots]
        frames[frames == tying.size] = -1  # garbage has no label to learn
        self.train.targets[i] = Target(
            frames, torch.ones_like(frames, dtype=torch.bool), self._numbers(i), stride=self.stride
        )
