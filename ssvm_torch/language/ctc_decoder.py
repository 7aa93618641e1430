"""From a CTC network's scores to words, by prefix beam search (Hannun et al. 2014, algorithm 1)."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.formats.ngram_table import Ngrams
from ssvm_torch.language.ctc_vocabulary import (
    Alphabet,
    File,
    LanguageModel,
    check_finite,
    check_texts,
    lexicon_words,
)
from ssvm_torch.language.unknown_words import spelling_model
from ssvm_torch.ops.prefix_search import (
    NONE,
    Found,
    NgramArrays,
    PrefixTables,
    Pruning,
    SpellingArrays,
    Weights,
)
from ssvm_torch.spaces import checks
from ssvm_torch.spaces.ctc import check_blank

HOTWORD_WEIGHT = 8.0


class DecodedWord(NamedTuple):
    """A word that takes the frames `start` to `end - 1`. `confidence` is from 0 to 1."""

    label: str
    start: int
    end: int
    confidence: float


class Hypothesis(NamedTuple):
    """A text and its score, with the tokens and the words of its best path."""

    text: str
    tokens: list[int]
    score: float
    words: list[DecodedWord]


class CtcDecoder:
    """Turns a CTC network's scores into words, by beam search with an n-gram language model.

    It seeks the texts with the highest

        log P(text | logits) + lm_weight * log P_lm(text) + word_bonus * words + hot words' weights

    The first term sums over all the paths that spell the text. The next two count only if there is
    a language model. Logarithms are natural.

    Call it as `decoder(logits, lengths=None, nbest=1, hotwords=None)`. That gives a list of
    hypotheses for each sequence, best first. Each has a `text`, its `tokens` as indices, a `score`
    and `words`. A word has a `label`, `start` and `end` frames, and a `confidence`.

    The arguments from `lm_weight` on are attributes too, which may be changed between calls.

    Args:
        tokens: The string of each of the network's C outputs. A space or `|` ends a word, and `▁`
            begins one.
        language_model: An ARPA file of any order, which may be gzipped.
        lexicon: The only words that may be recognised, besides hot words: a list, or a file with
            a word at the start of each line. By default, any word may be spelt.
        blank: Which token is the blank. A negative one counts from the end.
        lm_weight: Multiplies the language model's log probability.
        word_bonus: Is added for each word.
        beam: The most prefixes that are kept after each frame.
        beam_threshold: When `nbest` is 1, a prefix that is so far below the best is dropped.
            The greatest weight of a hot word is added to it.
        spelling_penalty: A word that the language model lacks has the log probability of `<unk>`,
            plus a score for how like the model's words it is spelt, less this for each character.
            Hot words and the lexicon's words have that of `<unk>` alone.
        hotword_weight: The weight of each hot word or phrase that is given without one.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> decoder = ssvm.CtcDecoder(["-", "|", "a", "n", "o"])
        >>> logits = 9 * torch.eye(5)[None, [3, 4, 4, 1, 0, 2, 3]]
        >>> best = decoder(logits)[0][0]
        >>> best.text, [(x.start, x.end) for x in best.words]
        ('no an', [(0, 3), (5, 7)])
        >>> decoder(logits, hotwords={"on": 12.0})[0][0].text
        'no on'
    """

    def __init__(
        self,
        tokens: Sequence[str],
        language_model: File | Ngrams | None = None,
        lexicon: File | Iterable[str] | None = None,
        blank: int = 0,
        lm_weight: float = 0.5,
        word_bonus: float = 1.0,
        beam: int = 100,
        *,
        beam_threshold: float = 8.0,
        spelling_penalty: float = 0.5,
        hotword_weight: float = HOTWORD_WEIGHT,
    ) -> None:
        if isinstance(tokens, Mapping | set | frozenset):
            raise TypeError(
                f"tokens must be a list in the order of the outputs, not a {type(tokens).__name__}"
            )
        tokens = check_texts("tokens", tokens)
        blank = check_blank(blank)
        if not -len(tokens) <= blank < len(tokens):
            raise ValueError(f"blank is {blank}, but there are {len(tokens)} tokens")
        self.lm_weight = lm_weight
        self.word_bonus = word_bonus
        self.beam = beam
        self.beam_threshold = beam_threshold
        self.spelling_penalty = spelling_penalty
        self.hotword_weight = hotword_weight
        self._check_settings()

        self._alphabet = Alphabet(tokens, blank, self._warn)
        self._start: int | None = None
        words: dict[str, int] = {}
        ngrams = NgramArrays()
        if language_model is not None:
            model = LanguageModel(language_model, self._alphabet)
            self._start = model.start
            words = model.numbers
            ngrams = model.arrays
        if lexicon is not None:
            words = {x: words.get(x, NONE) for x in lexicon_words(lexicon, self._alphabet)}
        closed = lexicon is not None
        texts = self._alphabet.texts
        spelling = spelling_model(words, texts) if words and not closed else SpellingArrays()
        self._tables = PrefixTables(texts, blank % len(tokens), words, closed, ngrams, spelling)

    def __call__(
        self,
        logits: Tensor | np.ndarray,
        lengths: checks.Lengths = None,
        nbest: int = 1,
        hotwords: Iterable[str] | Mapping[str, float] | None = None,
    ) -> list[list[Hypothesis]]:
        """Decodes a batch on the CPU, on `torch.get_num_threads()` threads.

        Args:
            logits: [B, T, C], logits or log probabilities, on any device.
            lengths: [B], the frames of each sequence. By default, T.
            nbest: The most hypotheses to give for each sequence. Their texts differ.
            hotwords: Words and phrases to favour: a list, or a dict of their weights.

        Returns:
            For each sequence, its hypotheses, best first.
        """
        self._check_settings()
        checks.check_count("nbest", nbest)
        log_probs, counts = log_probabilities(logits, lengths, len(self._alphabet.texts))
        phrases = {} if hotwords is None else self._alphabet.phrases(hotwords, self.hotword_weight)
        # A hot word may fall behind by its weight before it earns that.
        pruning = Pruning(self.beam, 1, self.beam_threshold + max([0, *phrases.values()]))
        if nbest > 1:  # several prefixes may end as one text
            pruning = Pruning(max(self.beam, 4 * nbest), nbest)
        weights = Weights()
        if self._start is not None:
            weights = Weights(
                self.lm_weight, self.word_bonus, 0.0, self.spelling_penalty, self._start
            )
        found = self._tables.search(log_probs, counts, nbest, pruning, weights, phrases)
        return [[_hypothesis(x) for x in row] for row in found]

    @staticmethod
    def _warn(message: str) -> None:
        warnings.warn(message, stacklevel=2)

    def _check_settings(self) -> None:
        checks.check_amount("lm_weight", self.lm_weight, zero=True)
        check_finite("word_bonus", self.word_bonus)
        checks.check_count("beam", self.beam)
        if self.beam_threshold != math.inf:
            checks.check_amount("beam_threshold", self.beam_threshold)
        checks.check_amount("spelling_penalty", self.spelling_penalty, zero=True)
        check_finite("hotword_weight", self.hotword_weight)


def _hypothesis(found: Found) -> Hypothesis:
    words = [DecodedWord(*x) for x in found.words]
    return Hypothesis(found.text, found.tokens, found.score, words)


def log_probabilities(
    logits: Tensor | np.ndarray, lengths: checks.Lengths, tokens: int
) -> tuple[Tensor, list[int]]:
    """Checks and normalises a batch, and gives it on the CPU with its lengths."""
    if isinstance(logits, np.ndarray):
        logits = torch.from_numpy(logits.copy())  # torch takes no read-only or reversed array
    scores, sizes = checks.check_scores({"logits": (logits, "BTC")}, ["logits"])
    if sizes["C"] != tokens:
        raise ValueError(f"logits has {sizes['C']} scores a frame, but there are {tokens} tokens")
    counts = checks.check_lengths("lengths", lengths, sizes["T"], logits).tolist()
    log_probs = scores["logits"].detach().log_softmax(2).cpu()
    # Normalising has spread a fault over its whole frame.
    for sequence, frame in log_probs[:, :, 0].isnan().nonzero().tolist():
        if frame < counts[sequence]:
            raise ValueError(
                f"logits has NaN, +inf or only -inf at frame {frame} of sequence {sequence}"
            )
    return log_probs, counts
