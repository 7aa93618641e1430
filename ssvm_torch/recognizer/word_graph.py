"""The search of a word model: a beam search of HMMs under a lexicon and a language model."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.aligning.confidence import scores_at
from ssvm_torch.aligning.matching import Sounds, Tolerance
from ssvm_torch.errors import InputError
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language import written_forms
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.decoder import Decoder, StatePath
from ssvm_torch.language.graphs import StateGraph
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import GARBAGE, SILENCE, Word
from ssvm_torch.language.live_decoder import LiveDecoder
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.ops.word_selection import StateChain
from ssvm_torch.recognizer.acoustic import AcousticModel, Scores
from ssvm_torch.recognizer.adaptation import Texts
from ssvm_torch.recognizer.language import Language
from ssvm_torch.recognizer.search import AlignedWords, ForcedPath, Recordings, WordSearch
from ssvm_torch.recognizer.word_results import from_links
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.spaces import Graph, Transcript
from ssvm_torch.threads import in_parallel

_TIES = 1e-3  # a lattice beam that keeps the paths which tie with the best
_WIDENING = 10  # of the beam, for one sentence, which has few paths
_BLOCK = 1024  # frames scored at once
_SPREAD = 3.0  # the most by which the best sound beats the median one, in a mean frame of features
# These were chosen with scripts/benchmarks/tolerance.py, on TIMIT's speakers dr1 to dr4.
_TOLERANCE = Tolerance(
    0.35, 2.0, gap_cost=20, run_cost=6, sound_cost=1.2, word_fit=0.5, utterance_fit=0.55
)
_NETWORK_TOLERANCE = Tolerance(
    0.55,
    2.0,
    gap_cost=40,
    run_cost=20,
    sound_cost=5,
    word_fit=0.3,
    utterance_fit=0.3,
    speech_margin=5,
)


@dataclass(frozen=True, eq=False)
class WordGraph(WordSearch):
    """Complete scores have a last label for garbage. Given words are entries of the lexicon.

    Attributes:
        hmm_transitions: [C, 2], the log probabilities of staying in and of leaving each label's
            state, if the model has learned them.
        beam: A hypothesis that scores this much less than the best is dropped.
        max_active: The most states that stay alive at a frame.
        lattice_beam: `lattice` keeps the paths within this score of the best.
        guesses: Whether aligning guesses the words that the lexicon lacks.
        competitors: The graph of `space`, where training wants another than the language's.
        network: If the scores are an aligning network's, its HMMs. The search then only aligns.
    """

    has_nbest = True
    has_lattices = True
    silence = SILENCE

    language: Language
    hmm_transitions: Tensor | None
    beam: float
    max_active: int
    lattice_beam: float
    guesses: bool
    competitors: StateGraph | None = None
    network: Compiler | None = None

    @property
    def phones(self) -> Sequence[str]:
        return self.language.compiler.phones

    @property
    def transitions(self) -> Tensor | None:
        """[C + 1, 2], a part of the acoustic score. Garbage has the mean of the other labels."""
        table = self.hmm_transitions
        return None if table is None else torch.cat([table, table.mean(0, keepdim=True)])

    def garbage(self, scores: Tensor) -> Tensor:
        """[B, T, 1]: at the acoustic scale, the mean likelihood of all labels [B, T, C]."""
        total = (scores * self.scale).logsumexp(2, keepdim=True)
        return (total - math.log(scores.shape[2])) / self.scale

    def complete(self, scores: Scores) -> Scores:
        if len(scores) > 1 or (frames := scores[0]).dim() != 3:
            raise InputError("model.scorer must give frame scores in a word model")
        whole = torch.cat([frames, self.garbage(frames)], 2)
        return (whole if self.network is None else whole.half(),)  # kept for hours of audio

    def emissions(
        self, acoustic: AcousticModel, features: Tensor, condition: Tensor | None = None
    ) -> Emissions:
        if (on_demand := acoustic.on_demand(features, condition)) is not None:
            return on_demand
        return self.first_pass(acoustic, features, condition).emissions

    def fingerprint(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        graph = {f"graph.{k}": x for k, x in self.language.decoder.graph._asdict().items()}
        return graph, {"words": self.language.lexicon.words}

    def space(self, scores: Scores, lengths: Tensor) -> Graph:
        graph = self.competitors or self.language.decoder.states
        steps = None if self.transitions is None else self.transitions * self.scale
        return graph.space(scores[0] * self.scale, self.frames(lengths), self.penalty, steps)

    def reference(self, labels: Tensor, lengths: Tensor | None) -> Transcript:
        return Transcript(labels, lengths)

    def best(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        rows = zip(scores[0], self.frames(lengths), durations, strict=True)
        return list(in_parallel(lambda x: self.best_path(x[0][: x[1]], x[2]), rows))

    def decode(
        self, acoustic: AcousticModel, batches: Iterable[Recordings]
    ) -> Iterator[Transcription]:
        """The batches are taken apart, so that no thread waits for another."""

        def decode_one(row: tuple[Tensor, Tensor, float, Tensor | None]) -> Transcription:
            features, length, duration, condition = row
            emissions = self.emissions(acoustic, acoustic.placed(features[:length]), condition)
            return self.best_path(emissions, duration)

        return in_parallel(decode_one, (row for x in batches for row in zip(*x, strict=True)))

    def best_path(self, emissions: Emissions, duration: float) -> Transcription:
        """With no rescoring and no confidences. Ties are broken as in a whole lattice."""
        lattice = self.recognized(emissions, _TIES)
        return self.from_links(lattice.nbest(1)[0][1] if lattice else (), duration)

    def lattice(self, emissions: Emissions) -> WordLattice | None:
        """After any rescoring. None if no path fits."""
        lattice = self.recognized(emissions, max(self.lattice_beam, _TIES))
        if lattice is None or (rescorer := self.language.rescorer) is None:
            return lattice
        return rescorer(lattice, self.lattice_beam)

    def recognized(self, emissions: Emissions, lattice_beam: float) -> WordLattice | None:
        """Under the language model. If the last word is cut off, the lattice may end before it."""
        return self.beam_search(self.language.decoder, emissions, lattice_beam, partial=True)

    def stream(self) -> LiveDecoder:
        limits = self.beam, self.max_active, max(self.lattice_beam, _TIES)
        return self.language.decoder.stream(self.scale.item(), self.penalty.item(), *limits)

    def forced_lattice(
        self, words: Sequence[str | None], emissions: Emissions, lattice_beam: float = 0.0
    ) -> WordLattice | None:
        """The paths that spell these words, within `lattice_beam` of the best."""
        return self.beam_search(self.language.sentence(words), emissions, lattice_beam, _WIDENING)

    def beam_search(
        self,
        decoder: Decoder,
        emissions: Emissions,
        lattice_beam: float = 0.0,
        widening: float = 1.0,
        partial: bool = False,
    ) -> WordLattice | None:
        """The paths of any graph that lie within `lattice_beam`. `widening` multiplies the beam."""
        limits = self.beam * widening, self.max_active, lattice_beam
        scale, penalty = self.scale.item(), self.penalty.item()
        return decoder(emissions, scale, penalty, *limits, self.transitions, partial)

    def state_path(
        self,
        emissions: Emissions,
        words: Sequence[str | None] | None = None,
        beam: float | None = None,
    ) -> StatePath | None:
        """The best path, or the best that spells `words`, down to its HMM states.

        Without words, a search that loses every final state gives the whole words of its best path.
        """
        if words is not None:
            return self.sentence_path(self.language.sentence(words), emissions, beam)
        return self._path(self.language.decoder, emissions, beam or self.beam, partial=True)

    def sentence_path(
        self, decoder: Decoder, emissions: Emissions, beam: float | None = None
    ) -> StatePath | None:
        return self._path(decoder, emissions, beam or self.beam * _WIDENING)

    def best_states(self, emissions: Tensor, words: Sequence[str | None] | None = None) -> Tensor:
        return self.labels(self.complete((emissions[None],))[0][0], words)

    def adapted_states(
        self,
        gaussians: Gaussians,
        recordings: Sequence[Tensor],
        beam: float | None,
        texts: Texts | None = None,
    ) -> list[Tensor]:
        mixtures = gaussians.native()

        def labels(i: int) -> Tensor:
            words = None if texts is None else texts[i]
            return self.labels(OnDemand(mixtures, recordings[i]), words, beam)

        return list(in_parallel(labels, range(len(recordings))))

    @property
    def tolerance(self) -> Tolerance:
        return _TOLERANCE if self.network is None else _NETWORK_TOLERANCE

    def split(self, text: str) -> list[Word]:
        language = self.language
        if self.guesses and written_forms.has_long_forms(text) and language.guesser.is_english:
            return written_forms.split(text, language.lexicon)
        return language.lexicon.split(text)

    def knows(self, word: Word) -> bool:
        return self.language.knows(word)

    def force_words(self, emissions: Emissions, words: Sequence[Word]) -> ForcedPath | None:
        language = self.language
        compiler = self.network or language.compiler
        tying = compiler.tying
        garbage = language.lexicon.pronunciations(None)
        spoken = [(x.entry, language.pronounce(x, self.guesses) or garbage) for x in words]
        graph = compiler.sentence(spoken)
        if tying.states * sum(min(map(len, x)) for _, x in spoken) > len(emissions):
            return None
        names = [x.written for x in words]
        decoder = Decoder(graph, names, compiler.phones, self.frame_shift, tying)
        if (path := self.sentence_path(decoder, emissions)) is None:
            return None
        phones = [x for _, phones in path.words for x in phones]
        sizes = (path.slots // path.labels.shape[1]).bincount(minlength=len(phones))
        aligned = AlignedWords(
            words=[(word, len(phones)) for word, phones in path.words],
            emissions=emissions,
            frame_labels=path.frame_labels(len(emissions), tying.size),
            phone_labels=path.labels.long().where(path.labels < tying.size, -1),
        )
        return ForcedPath(phones, (sizes.cumsum(0) - sizes).tolist(), aligned)

    def sounds(self, emissions: Emissions) -> Sounds:
        """A state of a phone scores as the best of its labels, in whichever context.

        A margin makes a network's scores sharp, so they are scaled down to about a Gaussian's.
        """
        groups, symbols = (self.network or self.language.compiler).tying.sounds
        if self.network is not None and isinstance(emissions, Tensor):  # it has no contexts
            return Sounds(emissions, symbols, 0, self.frame_shift)
        scores = torch.empty(len(emissions), len(symbols))
        order, sizes = torch.from_numpy(groups.argsort()), torch.from_numpy(np.bincount(groups))
        for frames in torch.arange(len(emissions)).split(_BLOCK):
            by_label = scores_at(emissions, frames).T[order]
            scores[frames] = torch.segment_reduce(by_label, "max", lengths=sizes).T
        sample = scores[:: 1 + len(scores) // _BLOCK]
        spread = (sample.amax(1) - sample.median(1).values).mean().item()
        scale = min(self.scale.item(), _SPREAD * self.stride / max(spread, 1e-6))
        return Sounds(scores.mul_(scale), symbols, 0, self.frame_shift)

    def chains(self, word: Word) -> list[StateChain]:
        compiler = self.network or self.language.compiler
        tying = compiler.tying
        variants = self.language.pronounce(word, self.guesses)
        if any(GARBAGE in x for x in variants):
            return []
        compiler.check(word.entry, variants)
        groups = tying.sounds[0]
        return [
            StateChain(tuple(groups[np.ravel(tying.labels(word.entry, x))].tolist()), math.log(p))
            for x, p in variants.items()
        ]

    def guess(self, word: str) -> Pronunciations | None:
        return self.language.pronounce(Word(word, None), self.guesses)

    def from_links(self, links: Sequence[Link], duration: float) -> Transcription:
        return from_links(links, self.frame_shift, duration)

    def labels(
        self, emissions: Emissions, words: Sequence[str | None] | None, beam: float | None = None
    ) -> Tensor:
        """[T], those of the best path that spells any given words; -1 where there is none."""
        if (path := self.state_path(emissions, words, beam)) is None:
            return torch.full((len(emissions),), -1)
        return path.frame_labels(len(emissions), self.language.tying.size)

    def _path(
        self, decoder: Decoder, emissions: Emissions, beam: float, partial: bool = False
    ) -> StatePath | None:
        weights = self.scale.item(), self.penalty.item()
        return decoder.state_path(
            emissions, *weights, beam, self.max_active, self.transitions, partial
        )
