"""The files in which `ssvm align` says what to check."""

import csv
import io
import logging
from collections import Counter
from pathlib import Path

from ssvm_torch.aligning.confidence import SUSPECT
from ssvm_torch.corpora import Utterance
from ssvm_torch.files import write_text
from ssvm_torch.formats.lexicon import JOINER, to_lexicon
from ssvm_torch.language.lexicon import Word, is_tag
from ssvm_torch.recognizer import Recognizer, Transcription, WordRecognizer

log = logging.getLogger(__name__)

FILES = _REPORT, _UNKNOWN, _GUESSED = "report.csv", "unknown_words.txt", "guessed.dict"
_COLUMNS = "id", "speaker", "start", "end", "confidence", "suspect", "unknown_words"

Outcomes = list[tuple[Utterance, Transcription | None]]  # None where it could not be aligned


def write_report(out: Path, outcomes: Outcomes) -> None:
    rows = []
    for utterance, result in outcomes:
        span = utterance.source.span if utterance.width is None else None
        times = (f"{x:.3f}" for x in span or (0, utterance.duration))
        confidence, unknown = (
            (0.0, ()) if result is None else (result.confidence or 0.0, result.unknown)
        )
        texts = [_as_text(x) for x in (utterance.name, utterance.speaker or "", " ".join(unknown))]
        rows.append(
            (
                confidence,
                [*texts[:2], *times, f"{confidence:.3f}", int(confidence < SUSPECT), texts[2]],
            )
        )
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows(
        [_COLUMNS, *(x for _, x in sorted(rows, key=lambda x: x[0]))]
    )
    write_text(out / _REPORT, table.getvalue())
    if suspects := sum(x < SUSPECT for x, _ in rows):
        log.warning(
            "Suspect transcripts: %d of %d. They come first in %s",
            suspects,
            len(rows),
            out / _REPORT,
        )


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_unknown(out: Path, model: Recognizer, outcomes: Outcomes) -> None:
    if not isinstance(model, WordRecognizer):
        return
    counts = Counter(word for _, x in outcomes if x is not None for word in x.unknown).most_common()
    guesses = {word: model.pronounce(Word(word, None)) for word, _ in counts}
    if counts:
        write_text(out / _UNKNOWN, "".join(f"{word}\t{count}\n" for word, count in counts))
    if guessed := {word.replace(" ", JOINER): x for word, x in guesses.items() if x}:
        write_text(out / _GUESSED, to_lexicon(guessed))
        advice = f"correct a copy of {out / _GUESSED}, and pass it as --add-words"
        log.warning("Guessed, as the lexicon lacks them: %s (%s)", _some(list(guessed)), advice)
    if garbage := sorted((word for word, x in guesses.items() if not x), key=is_tag):
        shown = _some(garbage), out / _UNKNOWN
        log.warning("Aligned as garbage, as the lexicon lacks them: %s (all are in %s)", *shown)


def _some(words: list[str]) -> str:
    return ", ".join(words[:20]) + ", ..." * (len(words) > 20)
