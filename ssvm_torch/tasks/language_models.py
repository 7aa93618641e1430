"""Estimates a language model from plain text, and measures it."""

import logging
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ssvm_torch import limits
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import read_arpa, write_arpa
from ssvm_torch.formats.ngram_table import NgramTable
from ssvm_torch.language import mixing
from ssvm_torch.language.kneser_ney import FALLBACK, Estimate, kneser_ney
from ssvm_torch.language.ngrams import Sentences
from ssvm_torch.language.perplexity import perplexity, unknown_words, word_scores
from ssvm_torch.language.texts import read_sentences, set_aside
from ssvm_torch.tasks.inputs import PathLike, as_path
from ssvm_torch.tasks.output import check_free

log = logging.getLogger(__name__)

_SHARE = 0.05
_OTHER_FORMATS = (".bz2", ".xz", ".zip", ".zst", ".bin", ".binary")


@dataclass(frozen=True)
class LanguageModelReport:
    """What `estimate_language_model` wrote, and how well it predicts held-out text.

    Attributes:
        sentences: The number of sentences in the text.
        words: The number of words in them.
        ngrams: The number of n-grams of each order in the model, from the unigrams up.
        fallback_orders: The orders for which the text was too small or too repetitive to estimate
            discounts, so that fixed ones were used.
        weight: That of the text in a mixture, or None if nothing was mixed in.
        held_out_words: The number of words of held-out text.
        perplexity: Over its known words and its sentence ends, or None if nothing was held out.
        unknown_words: Its words that the model lacks, with their counts, the commonest first.

    Example:
        >>> import pathlib, ssvm_torch as ssvm
        >>> _ = pathlib.Path("text.txt").write_text("Go left.\\nGo right!")
        >>> _ = pathlib.Path("dev.txt").write_text("Go home.")
        >>> report = ssvm.estimate_language_model("text.txt", "lm.arpa", held_out="dev.txt")
        >>> report.held_out_words, report.unknown_words
        (2, {'home': 1})
    """

    sentences: int
    words: int
    ngrams: list[int]
    fallback_orders: list[int]
    weight: float | None
    held_out_words: int
    perplexity: float | None
    unknown_words: dict[str, int]


def estimate_language_model(
    texts: PathLike | Iterable[PathLike],
    out: PathLike,
    order: int = 3,
    *,
    mix: PathLike | None = None,
    weight: float | None = None,
    held_out: PathLike | None = None,
    held_out_share: float | None = None,
    overwrite: bool = False,
) -> LanguageModelReport:
    """Writes an interpolated modified Kneser-Ney model of plain text, as `ssvm lm` does.

    Args:
        texts: A text file, or several, gzipped or not, with a sentence a line. Words lose their
            case and punctuation, as those of transcripts do.
        out: The ARPA file to write. It is gzipped if its name ends in `.gz`.
        order: The length of the longest n-grams.
        mix: An ARPA file. The model that is written is then a mixture of that one and the text's.
        weight: That of the text in the mixture, between 0 and 1. By default it is the one that
            makes the held-out text likeliest.
        held_out: A file of other text, to measure the model on.
        held_out_share: Without that file, the share of the sentences that is set aside to measure
            a model of the rest. It is 0.05 by default, and 0 measures nothing. The model that is
            written learns from all the sentences.
        overwrite: Whether `out` may replace a file.

    Returns:
        A `LanguageModelReport`, which has what `ssvm lm --json` prints.

    Example:
        >>> import pathlib, ssvm_torch as ssvm
        >>> _ = pathlib.Path("text.txt").write_text("Go left.\\nGo right!")
        >>> report = ssvm.estimate_language_model("text.txt", "lm.arpa.gz", order=2)
        >>> report.sentences, report.words, report.ngrams
        (2, 4, [6, 5])
    """
    paths = [as_path(x) for x in ([texts] if isinstance(texts, (str, os.PathLike)) else texts)]
    if not paths:
        raise InputError("texts must name at least one file")
    out = as_path(out)
    _check_order(order)
    _check_weight(weight, mix)
    share = _share(held_out_share, held_out)
    _check_out(out, [*paths, as_path(held_out)] if held_out else paths, overwrite)

    other = mixing.mixable(read_arpa(as_path(mix))) if mix else None
    held = _read_held_out(as_path(held_out), paths) if held_out else None
    sentences = read_sentences(paths)
    scores = None
    if share:
        rest, part = set_aside(sentences, share)
        if len(part.tokens):
            held = part
            scores, weight = _trial(rest, held, order, other, weight)
        else:
            log.warning("There are too few sentences to set any aside; --held-out takes a file")

    model, fallback_orders = _estimate(sentences, order)
    if other is not None:
        weight = weight or _choose_weight(model, other, held)
        model = mixing.mix(model, other, weight)
    if held is not None and scores is None:
        scores = word_scores(model, held)
    check_free(out, overwrite)  # again, since minutes may have passed
    write_arpa(out, model)
    return LanguageModelReport(
        sentences=int(sentences.begins.sum()),
        words=_count_words(sentences),
        ngrams=[model.count(x) for x in range(1, model.order + 1)],
        fallback_orders=fallback_orders,
        weight=weight,
        held_out_words=0 if held is None else _count_words(held),
        perplexity=None if scores is None else perplexity(scores),
        unknown_words={} if held is None or scores is None else unknown_words(scores, held),
    )


def _check_order(order: int) -> None:
    if not isinstance(order, numbers.Integral) or not 1 <= order <= limits.NGRAM_ORDER:
        raise InputError(f"the order must be from 1 to {limits.NGRAM_ORDER}, not {order!r}")


def _check_weight(weight: float | None, mix: PathLike | None) -> None:
    if weight is not None and not mix:
        raise InputError("a weight needs a model to mix with: give --mix, or mix= in Python")
    if weight is not None and not 0 < weight < 1:
        raise InputError(f"the weight must be above 0 and below 1, not {weight}")


def _share(given: float | None, held_out: PathLike | None) -> float:
    if given is None:
        return 0 if held_out else _SHARE
    if held_out:
        raise InputError("give held_out or held_out_share, not both")
    if not 0 <= given < 1:
        raise InputError(f"the held-out share must be at least 0 and below 1, not {given}")
    return given


def _check_out(out: Path, texts: Sequence[Path], overwrite: bool) -> None:
    if out.exists() and not out.is_file():
        raise InputError(f"{out}: is not a file; name one for the model, such as lm.arpa.gz")
    for parent in filter(Path.is_file, out.parents):
        raise InputError(f"{out}: cannot be written, since {parent} is a file")
    if _is_among(out, texts):
        raise InputError(f"{out}: is one of the texts, so the model needs another name")
    if out.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{out}: the model is ARPA text, so end its name in .arpa or .arpa.gz")
    check_free(out, overwrite)


def _is_among(path: Path, others: Sequence[Path]) -> bool:
    return path.exists() and any(x.exists() and path.samefile(x) for x in others)


def _read_held_out(path: Path, texts: Sequence[Path]) -> Sentences:
    if _is_among(path, texts):
        log.warning("%s is also learned from, so its perplexity will be far too low", path)
    return read_sentences([path])


def _trial(
    rest: Sentences, held: Sentences, order: int, other: NgramTable | None, weight: float | None
) -> tuple[np.ndarray, float | None]:
    """The scores of the held-out words under a model of the rest, and its weight if it is mixed."""
    model = kneser_ney(rest, order).ngrams
    if other is not None:
        weight = weight or _choose_weight(model, other, held)
        model = mixing.mix(model, other, weight)
    return word_scores(model, held), weight


def _estimate(sentences: Sentences, order: int) -> Estimate:
    estimate = kneser_ney(sentences, order)
    if estimate.fallback_orders:
        log.warning(
            "The text is too small or too repetitive to estimate the discounts of its %s, so they "
            "are %g, %g and %g",
            ", ".join(f"{x}-grams" for x in estimate.fallback_orders),
            *FALLBACK,
        )
    if estimate.ngrams.order < order:
        log.warning("No sentence is long enough for %d-grams", estimate.ngrams.order + 1)
    return estimate


def _choose_weight(model: NgramTable, other: NgramTable, held: Sentences | None) -> float:
    if held is None:
        log.warning("With no held-out text and no --weight, the two models weigh the same")
        return 0.5
    return mixing.best_weight(word_scores(model, held), word_scores(other, held))


def _count_words(sentences: Sentences) -> int:
    return len(sentences.tokens) - 2 * int(sentences.begins.sum())
