"""The files in which aligning a corpus says what to check."""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ssvm_torch.aligning.confidence import SUSPECT
from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError, printable
from ssvm_torch.files import write_text
from ssvm_torch.formats.lexicon import to_lexicon
from ssvm_torch.formats.transcription import Doubt
from ssvm_torch.language.lexicon import is_tag
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.tasks.output import remove

log = logging.getLogger(__name__)

REPORT, _DOUBTS = "report.csv", "doubts.csv"
_UNKNOWN, _GUESSED = "unknown_words.txt", "guessed.dict"
FILES = REPORT, _DOUBTS, _UNKNOWN, _GUESSED
_COLUMNS = "id", "speaker", "start", "end", "confidence", "suspect", "unknown_words"
_WORDS_SHOWN = 20
# Where a formula would begin: at =, +, - or @, also in their wide forms, and after any spaces or
# quotes. In many countries a spreadsheet begins a new cell after a semicolon.
_FORMULA = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


@dataclass(frozen=True)
class AlignedUtterance:
    """One utterance of `align_corpus`: its row of report.csv, and its alignment.

    Attributes:
        id: Its name in the corpus.
        speaker: The speaker's name, if known.
        start: Where it begins in its recording, in seconds.
        end: Where it ends.
        confidence: From 0 to 1: how well the audio bears out the transcript. 0 if it failed.
        suspect: Whether that is below 0.5, so that the transcript is probably wrong or incomplete.
        unknown_words: The words that the lexicon lacks.
        result: The words and phones, with their times from `start`. None if it failed.
        error: Why it failed, or None.

    Example:
        >>> import ssvm_torch as ssvm
        >>> (row,) = ssvm.align_corpus("runs/words", "my-corpus/test/test_speaker0/u0.wav")
        >>> row.id, row.start, row.end == row.result.duration, row.unknown_words
        ('u0', 0.0, True, ())
    """

    id: str
    speaker: str | None
    start: float
    end: float
    confidence: float
    suspect: bool
    unknown_words: tuple[str, ...]
    result: Transcription | None = field(repr=False)
    error: str | None = None


def to_row(utterance: Utterance, outcome: Transcription | InputError) -> AlignedUtterance:
    span = utterance.source.span if utterance.width is None else None
    start, end = span or (0.0, utterance.duration)
    place = utterance.name, utterance.speaker, start, end
    if isinstance(outcome, InputError):
        return AlignedUtterance(*place, 0.0, True, (), None, printable(str(outcome)))
    confidence = outcome.confidence or 0.0
    return AlignedUtterance(*place, confidence, confidence < SUSPECT, outcome.unknown, outcome)


def write_report(out: Path, rows: Sequence[AlignedUtterance]) -> None:
    table: list[Sequence[object]] = [_COLUMNS]
    for x in rows:
        names = _as_cell(x.id), _as_cell(x.speaker or "")
        numbers = (f"{number:.3f}" for number in (x.start, x.end, x.confidence))
        table.append([*names, *numbers, int(x.suspect), _as_cell(" ".join(x.unknown_words))])
    _write_table(out / REPORT, table)
    if suspects := sum(x.suspect for x in rows):
        log.warning(
            "Suspect transcripts: %d of %d. They come first in %s",
            suspects,
            len(rows),
            out / REPORT,
        )


def write_doubts(out: Path, doubts: Sequence[tuple[str, Doubt]]) -> None:
    """Each comes with its utterance's name. The file exists only if there are any."""
    remove([out / _DOUBTS])
    if doubts:
        rows = [
            (_as_cell(name), x.kind, f"{x.start:.3f}", f"{x.end:.3f}", _as_cell(x.text))
            for name, x in doubts
        ]
        _write_table(out / _DOUBTS, [("id", *Doubt._fields), *rows])
        counts = ", ".join(f"{n} {x}" for x, n in Counter(x.kind for _, x in doubts).items())
        log.warning("Places to check, listed in %s: %s", out / _DOUBTS, counts)


def _write_table(path: Path, rows: Sequence[Sequence[object]]) -> None:
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows(rows)
    write_text(path, table.getvalue())


def write_unknown(out: Path, model: Recognizer, rows: Sequence[AlignedUtterance]) -> None:
    """The list of unknown words and that of their guesses exist only if they hold any."""
    remove([out / _UNKNOWN, out / _GUESSED])
    if not (counts := Counter(word for x in rows for word in x.unknown_words).most_common()):
        return
    write_text(out / _UNKNOWN, "".join(f"{_as_cell(word)}\t{count}\n" for word, count in counts))
    search = model.searcher
    guesses = {word: search.guess(word) for word, _ in counts}
    if guessed := {word: x for word, x in guesses.items() if x}:
        write_text(out / _GUESSED, to_lexicon(guessed))
        advice = f"correct a copy of {out / _GUESSED}, and pass it as --add-words"
        log.warning("Guessed, as the lexicon lacks them: %s (%s)", _some(list(guessed)), advice)
    if garbage := sorted((word for word, x in guesses.items() if not x), key=is_tag):
        reason = "the tokens cannot spell" if model.kind == "ctc" else "the lexicon lacks"
        shown = reason, _some(garbage), out / _UNKNOWN
        log.warning("Aligned as garbage, as %s them: %s (all are in %s)", *shown)


def _as_cell(text: str) -> str:
    """Text that stays in its cell, and that a spreadsheet does not run."""
    return _FORMULA.sub("'", printable(text))


def _some(words: list[str]) -> str:
    shown = words if len(words) <= _WORDS_SHOWN else [*words[:_WORDS_SHOWN], "..."]
    return printable(", ".join(shown))
