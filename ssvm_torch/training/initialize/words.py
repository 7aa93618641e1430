"""The starting point of a word model, from transcripts alone.

Monophones grow from a flat start. Their alignment ties the states of triphones or whole words,
and those Gaussians align the corpus for any other scorer.
"""

import dataclasses
import logging
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch import ranks
from ssvm_torch.corpora import Corpus
from ssvm_torch.errors import InputError
from ssvm_torch.features import GaussianStatistics
from ssvm_torch.formats.arpa import Ngrams, read_arpa
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.language.graphs import INSIDE, PhoneGraph
from ssvm_torch.language.lexicon import GARBAGE, SILENCE, UNKNOWN, Lexicon
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.language.tree import Context, grow_trees
from ssvm_torch.language.tying import Tying, triphones
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.spaces import Transcript
from ssvm_torch.training.data.examples import Examples, Target
from ssvm_torch.training.initialize.gaussians import (
    aligner_parts,
    fit_gaussians,
    is_gaussian,
)
from ssvm_torch.training.initialize.statistics import fit_feature_maps
from ssvm_torch.training.settings import Data, Settings

log = logging.getLogger(__name__)

_SMALL_LEXICON = 5000  # up to this size, an estimated language model gets all of its words


class _Alignment(NamedTuple):
    """It outlives a change of tying, since `slots` [T] counts the states along the phones."""

    words: list[tuple[str | None, tuple[str, ...]]]  # None is a silence
    slots: Tensor


def new_word_model(
    settings: Settings, corpus: Corpus, train: Examples
) -> tuple[WordRecognizer, WordRecognizer]:
    """The model to train, and the Gaussian system that it starts from, which may be the same."""
    spec, em = settings.model, settings.em
    lexicon, letters = choose_lexicon(settings.data, corpus)
    tying = Tying.monophones(lexicon.phones, spec["states_per_label"])
    teacher = Teacher(lexicon, tying.states, train)
    ngrams = choose_language_model(settings.data, corpus, lexicon, teacher)
    gaussian = spec if is_gaussian(spec) else spec | aligner_parts(em)

    def make(
        tying: Tying, spec: dict[str, Any], ngrams: Ngrams, graph: PhoneGraph | None = None
    ) -> WordRecognizer:
        config = {"features": settings.features, "model": spec, "letters": letters}
        model = WordRecognizer(
            config | {"tying": dataclasses.asdict(tying)},
            lexicon,
            ngrams,
            trusted=True,
            graph=graph,
        )
        fit_feature_maps(model, train, settings.initialize.normalization)
        model.acoustic_scale.fill_(em.acoustic_scale if is_gaussian(spec) else 1)
        teacher.attach(model)
        return model

    def fit(
        model: WordRecognizer, examples: Examples, iterations: int, eager: bool = False
    ) -> None:
        fit_gaussians(
            model, examples, iterations, em.smoothing, lambda: teacher.realign(examples), eager
        )
        teacher.realign(train)

    # Other speeds are worth their time only for Gaussians that are the end product.
    plain, tied = train.unperturbed(), spec["context"] != "monophone"
    final = train if is_gaussian(spec) else plain
    log.info("Training %d monophone states from a flat start", tying.size)
    baseline = make(tying, gaussian, teacher.unigrams if tied else ngrams)
    fit(baseline, plain if tied else final, em.flat_start_iterations, eager=True)
    if tied:
        tying = teacher.tie(spec["context"], spec["leaves"])
        log.info("Training %d %s states", tying.size, spec["context"])
        baseline = make(tying, gaussian, ngrams)
        fit(baseline, final, em.iterations)
    if is_gaussian(spec):
        return baseline, baseline
    return make(tying, spec, ngrams, baseline.decoder.graph), baseline


def choose_lexicon(data: Data, corpus: Corpus) -> tuple[Lexicon, bool]:
    if data.word_units and not data.lexicon:
        return Lexicon.from_words((u.text or "" for u in corpus["train"]), data.word_units), False
    if path := data.lexicon or corpus.lexicon:
        return Lexicon(read_lexicon(Path(path).expanduser())), False
    log.info("There is no data.lexicon, so letters are the units")
    return Lexicon.from_letters(u.text or "" for u in corpus["train"]), True


def choose_language_model(
    data: Data, corpus: Corpus, lexicon: Lexicon, teacher: "Teacher"
) -> Ngrams:
    if path := data.language_model or corpus.language_model:
        return read_arpa(Path(path).expanduser())
    whole = data.ngram_order == 0 or len(lexicon.words) <= _SMALL_LEXICON
    texts = (teacher.texts[i] for i in teacher.train.unperturbed().used)
    return estimate(texts, data.ngram_order, lexicon.words[:-1] if whole else ())


class Teacher:
    """Keeps the training set's alignments, and writes them into its targets in a model's labels."""

    def __init__(self, lexicon: Lexicon, states: int, train: Examples) -> None:
        self.lexicon, self.states, self.train = lexicon, states, train
        self.texts: dict[int, list[str]] = {}
        self.alignments: dict[int, _Alignment] = {}
        unknown, silence = Counter[str](), (None, (SILENCE,))
        for i in list(train.used):
            words, length = lexicon.split(train.utterances[i].text or ""), train.features.lengths[i]
            unknown.update(word.written for word in words if word.entry is None)
            text = [word.entry or UNKNOWN for word in words]
            spoken = [(word, min(lexicon.pronunciations(word), key=len)) for word in text]
            count = states * sum(len(phones) for _, phones in spoken)
            if max(count, states) > length:
                train.leave_out(i, "it is too short for its words")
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
        self.model = model
        self.graph = model.compiler.grammar(
            self.lexicon, self.unigrams, (UNKNOWN,) in self.unigrams
        )
        model.competitors = self.states_graph = self.graph.expand()
        for i in self.train.used:
            self._set_target(i)

    def realign(self, examples: Examples) -> None:
        model, units, found = self.model, self.graph.units.tolist(), {}
        with model.evaluating():
            for batch in examples:
                texts = [self._numbers(i) for i in batch.indices]
                space = model.space(model(batch.features, batch.lengths), batch.lengths)
                best = space.restrict(
                    Transcript(pad_sequence(texts, True), list(map(len, texts)))
                ).viterbi()
                for row, i in enumerate(batch.indices):
                    if best.arcs is None or not best.score[row].isfinite():
                        raise InputError(
                            f"{batch.utterances[row].source}: no path fits its transcript"
                        )
                    found[i] = self._read(best.arcs[row, : batch.lengths[row]], units)
        self.alignments |= ranks.merged(found)
        for i in examples.used:
            self._set_target(i)

    def tie(self, context: str, leaves: int) -> Tying:
        plain, tying = self.train.unperturbed(), self.model.tying
        if context == "word":
            spoken = (x for i in plain.used for x in self.alignments[i].words)
            return tying.with_whole_words((x, phones) for x, phones in spoken if x and x != UNKNOWN)
        sums: dict[Context, Any] = {}
        for i in plain.used:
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
        frames[frames == tying.size] = -1  # garbage teaches nothing
        self.train.targets[i] = Target(
            frames, torch.ones_like(frames, dtype=torch.bool), self._numbers(i)
        )
