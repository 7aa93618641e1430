"""A stand-in for pyctcdecode 0.5, with its calls and kinds of result."""

import math
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.language.ctc_decoder import log_probabilities
from ssvm_torch.language.ctc_vocabulary import (
    WORD_START,
    Alphabet,
    File,
    LanguageModel,
    check_finite,
    check_texts,
    lexicon_words,
)
from ssvm_torch.ops.prefix_search import Found, NgramArrays, PrefixTables, Pruning, Weights
from ssvm_torch.spaces import checks

Logits = np.ndarray | Tensor
WordFrames = list[tuple[str, tuple[int, int]]]

_UNKNOWN = "\u2047"  # how an unknown token is written
_BATCH = 1 << 25  # scores that are padded into one tensor


class Beam(NamedTuple):
    text: str
    last_lm_state: int | None
    text_frames: WordFrames
    logit_score: float
    lm_score: float


class BeamSearchDecoderCTC:
    """Stands in for pyctcdecode's class of this name. `build_ctcdecoder` makes one.

    Args:
        tables: Its tokens, words and n-grams.
        alphabet: Its tokens as text.
        start: The language model's state at the start of a sentence, or None if there is no model.

    Example:
        >>> import numpy as np
        >>> from ssvm_torch.compat import build_ctcdecoder
        >>> decoder = build_ctcdecoder([" ", "a", "b"])
        >>> text, state, frames, acoustic, score = decoder.decode_beams(np.eye(4)[[1, 1, 0, 2]])[0]
        >>> frames
        [('a', (0, 2)), ('b', (3, 4))]
    """

    def __init__(self, tables: PrefixTables, alphabet: Alphabet, start: int | None) -> None:
        self._tables = tables
        self._alphabet = alphabet
        self._start = start
        self._weights = Weights()

    def reset_params(
        self,
        alpha: float | None = None,
        beta: float | None = None,
        unk_score_offset: float | None = None,
        lm_score_boundary: bool | None = None,
    ) -> None:
        """Changes the language model's settings. Those that are None stay as they are.

        Args:
            alpha: Multiplies its natural log probability.
            beta: Is added for each word.
            unk_score_offset: Is added to the base-10 log probability of a word that it lacks.
            lm_score_boundary: Whether it scores the start and the end of the sentence.
        """
        if self._start is None:
            return
        weights = self._weights
        if alpha is not None:
            weights = weights._replace(lm_weight=checks.check_amount("alpha", alpha, zero=True))
        if beta is not None:
            weights = weights._replace(word_bonus=check_finite("beta", beta))
        if unk_score_offset is not None:
            offset = check_finite("unk_score_offset", unk_score_offset)
            weights = weights._replace(unknown_penalty=-offset * math.log(10))
        if lm_score_boundary is not None:
            start = self._start if lm_score_boundary else 0
            weights = weights._replace(start=start, ends_sentence=bool(lm_score_boundary))
        self._weights = weights

    def cleanup(self) -> None:
        """Does nothing, since the language model is freed with the decoder."""

    def decode(
        self,
        logits: Logits,
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
        lm_start_state: int | None = None,
    ) -> str:
        """Finds the best text of one utterance.

        Args:
            logits: [T, C], logits, log probabilities or probabilities.
            beam_width: The most prefixes that are kept after each frame.
            beam_prune_logp: A prefix whose score less the best one's is below this is dropped.
            token_min_logp: Tokens below this log probability are skipped, but for a frame's best.
            hotwords: Words to favour. Each word of a phrase counts alone.
            hotword_weight: Is added for each hot word.
            lm_start_state: A beam's `last_lm_state`, to go on from its text.

        Returns:
            The text.
        """
        pruning = _pruning(beam_width, beam_prune_logp, prune_history=True)
        found = self._search(
            [logits], 1, pruning, token_min_logp, hotwords, hotword_weight, lm_start_state
        )
        return found[0][0].text

    def decode_beams(
        self,
        logits: Logits,
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        prune_history: bool = False,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
        lm_start_state: int | None = None,
    ) -> list[Beam]:
        """Finds the best texts of one utterance.

        Args:
            logits: [T, C], logits, log probabilities or probabilities.
            beam_width: As for `decode`.
            beam_prune_logp: As for `decode`.
            token_min_logp: As for `decode`.
            prune_history: Whether a full beam drops prefixes that differ only in words long past.
            hotwords: As for `decode`.
            hotword_weight: As for `decode`.
            lm_start_state: As for `decode`.

        Returns:
            Tuples `(text, last_lm_state, text_frames, logit_score, lm_score)`, best first.
            `text_frames` holds `(word, (start, end))`, and `lm_score` is the whole score.
        """
        pruning = _pruning(beam_width, beam_prune_logp, prune_history)
        found = self._search(
            [logits], beam_width, pruning, token_min_logp, hotwords, hotword_weight, lm_start_state
        )
        return found[0]

    def decode_batch(
        self,
        pool: object,
        logits_list: Iterable[Logits],
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
    ) -> list[str]:
        """Finds the best text of each utterance, on `torch.get_num_threads()` threads.

        Args:
            pool: Is not used, and may be None.
            logits_list: [T, C] for each utterance.
            beam_width: As for `decode`.
            beam_prune_logp: As for `decode`.
            token_min_logp: As for `decode`.
            hotwords: As for `decode`.
            hotword_weight: As for `decode`.

        Returns:
            The texts.
        """
        pruning = _pruning(beam_width, beam_prune_logp, prune_history=True)
        return [
            x[0].text
            for x in self._search(logits_list, 1, pruning, token_min_logp, hotwords, hotword_weight)
        ]

    def decode_beams_batch(
        self,
        pool: object,
        logits_list: Iterable[Logits],
        beam_width: int = 100,
        beam_prune_logp: float = -10.0,
        token_min_logp: float = -5.0,
        prune_history: bool = False,
        hotwords: Iterable[str] | None = None,
        hotword_weight: float = 10.0,
    ) -> list[list[tuple[str, WordFrames, float, float]]]:
        """Finds the best texts of each utterance, on `torch.get_num_threads()` threads.

        Args:
            pool: Is not used, and may be None.
            logits_list: [T, C] for each utterance.
            beam_width: As for `decode`.
            beam_prune_logp: As for `decode`.
            token_min_logp: As for `decode`.
            prune_history: As for `decode_beams`.
            hotwords: As for `decode`.
            hotword_weight: As for `decode`.

        Returns:
            For each utterance, tuples `(text, text_frames, logit_score, lm_score)`, best first.
        """
        pruning = _pruning(beam_width, beam_prune_logp, prune_history)
        found = self._search(
            logits_list, beam_width, pruning, token_min_logp, hotwords, hotword_weight
        )
        return [[(x.text, x.text_frames, x.logit_score, x.lm_score) for x in row] for row in found]

    def _search(
        self,
        utterances: Iterable[Logits],
        count: int,
        pruning: Pruning,
        token_min_logp: float,
        hotwords: Iterable[str] | None,
        hotword_weight: float,
        state: int | None = None,
    ) -> list[list[Beam]]:
        texts = self._alphabet.texts
        phrases = self._hot_words(hotwords, hotword_weight)
        weights = self._weights
        if state is not None and self._start is not None:
            weights = weights._replace(start=state)
        scores = [_log_scores(x, len(texts)) for x in utterances]
        step = max(_BATCH // max([1, *(x.numel() for x in scores)]), 1)
        beams = []
        for first in range(0, len(scores), step):
            batch = scores[first : first + step]
            padded = pad_sequence(batch, batch_first=True)
            log_probs, lengths = log_probabilities(padded, [len(x) for x in batch], len(texts))
            floor = log_probs.amax(2, keepdim=True).clamp(max=token_min_logp)
            log_probs.masked_fill_(log_probs < floor, -math.inf)
            for row in self._tables.search(log_probs, lengths, count, pruning, weights, phrases):
                least = row[0].score - pruning.threshold
                beams.append([self._beam(x) for x in row if x.score >= least])
        return beams

    def _beam(self, found: Found) -> Beam:
        state = None if self._start is None else found.history
        frames = [(label, (start, end)) for label, start, end, _ in found.words]
        return Beam(found.text, state, frames, found.acoustic, found.score)

    def _hot_words(self, hotwords: Iterable[str] | None, weight: float) -> dict[str, float]:
        """pyctcdecode accepts a word that cannot be spelt, so here that is only a warning."""
        words = " ".join(check_texts("hotwords", () if hotwords is None else hotwords)).split()
        if lost := [x for x in words if self._alphabet.spell(x) is None]:
            warnings.warn(f"hotwords: the labels cannot spell {lost}", stacklevel=4)
        return self._alphabet.phrases([x for x in words if x not in lost], weight)


def build_ctcdecoder(
    labels: Sequence[str],
    kenlm_model_path: File | None = None,
    unigrams: Collection[str] | None = None,
    alpha: float = 0.5,
    beta: float = 1.5,
    unk_score_offset: float = -10.0,
    lm_score_boundary: bool = True,
) -> BeamSearchDecoderCTC:
    """Makes a CTC decoder that stands in for pyctcdecode's, on the search of `CtcDecoder`.

    Args:
        labels: The string of each of the network's outputs: characters, or subwords marked with
            `▁` or `##`. The blank is `""`, `<pad>` or `[PAD]`, or else `_` among characters. If
            there is none, it is one more output after the last.
        kenlm_model_path: An ARPA file, which may be gzipped. KenLM's binary files are not read.
        unigrams: The words of the language model that count as known. By default, all.
        alpha: Multiplies the language model's natural log probability.
        beta: Is added for each word, if there is a language model.
        unk_score_offset: Is added to the base-10 log probability of a word that is not known.
        lm_score_boundary: Whether the language model scores the start and the end of the sentence.

    Returns:
        The decoder.

    Example:
        >>> import numpy as np
        >>> from ssvm_torch.compat import build_ctcdecoder
        >>> decoder = build_ctcdecoder(["", " ", "a", "b"])
        >>> decoder.decode(np.eye(4)[[2, 2, 0, 2, 1, 3]])
        'aa b'
    """
    tokens = _tokens(check_texts("labels", labels))
    blank = tokens.index("")
    alphabet = Alphabet(tokens, blank)
    if kenlm_model_path is None:
        tables = PrefixTables(alphabet.texts, blank, {}, False, NgramArrays())
        return BeamSearchDecoderCTC(tables, alphabet, None)
    model = LanguageModel(kenlm_model_path, alphabet)
    words = model.numbers
    if unigrams is not None and len(unigrams):
        words = {x: words[x] for x in lexicon_words(unigrams, alphabet) if x in words}
    tables = PrefixTables(alphabet.texts, blank, words, False, model.arrays)
    decoder = BeamSearchDecoderCTC(tables, alphabet, model.start)
    decoder.reset_params(alpha, beta, unk_score_offset, lm_score_boundary)
    return decoder


def _tokens(labels: list[str]) -> list[str]:
    """pyctcdecode's labels as `CtcDecoder`'s tokens, with an empty one for the blank."""
    if len(set(labels)) < len(labels):
        raise ValueError("labels holds duplicate entries")
    if any(x.startswith("##") for x in labels):
        labels = [_from_word_piece(x) for x in labels]
    subwords = any(x.startswith(WORD_START) for x in labels)
    unknown = f" {_UNKNOWN} " if subwords else _UNKNOWN
    special = {"<pad>": "", "[pad]": "", "<unk>": unknown, "[unk]": unknown}
    tokens = [special.get(x.lower(), x) for x in labels]
    if "" in tokens:
        return tokens
    if "_" in tokens and not subwords:
        return ["" if x == "_" else x for x in tokens]
    return [*tokens, ""]


def _from_word_piece(label: str) -> str:
    if label.startswith("##"):
        return label[2:]
    return label if re.fullmatch(r"|<.+>|\[.+\]", label) else WORD_START + label


def _pruning(width: int, prune_logp: float, prune_history: bool) -> Pruning:
    checks.check_count("beam_width", width)
    if not prune_logp < 0:
        raise ValueError(f"beam_prune_logp must be below 0, not {prune_logp!r}")
    return Pruning(width, 1 if prune_history else width, -prune_logp)


def _log_scores(logits: Logits, tokens: int) -> Tensor:
    """[T, C] on the CPU. Frames that each sum to 1 are taken for probabilities."""
    scores = logits.detach() if isinstance(logits, Tensor) else torch.tensor(np.array(logits))
    if scores.dim() != 2 or scores.shape[1] != tokens:
        raise ValueError(f"logits must have shape [T, {tokens}], but has {list(scores.shape)}")
    scores = scores.to("cpu", torch.float32)
    if ((scores.sum(1) - 1).abs() < 1e-2).all() and (scores >= 0).all():
        return scores.log()
    return scores
