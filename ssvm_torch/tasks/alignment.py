"""Aligns every utterance of a corpus, and writes a file for each recording."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ssvm_torch.corpora import Corpus, Utterance
from ssvm_torch.errors import InputError, printable, valid_text
from ssvm_torch.recognizer import Recognizer, Speaker, Transcription
from ssvm_torch.recognizer.evaluation import reference_text, scored_tokens
from ssvm_torch.spaces.edits import edit_distance
from ssvm_torch.tasks import output, report
from ssvm_torch.tasks.inputs import (
    ModelLike,
    OnError,
    PathLike,
    as_corpus,
    as_model,
    as_path,
    check_choice,
    corpus_fold,
)
from ssvm_torch.tasks.report import AlignedUtterance
from ssvm_torch.tasks.speakers import fit_speakers, on_all_threads
from ssvm_torch.tasks.timelines import Timeline, length, pages, plot

log = logging.getLogger(__name__)

_FORMATS = ("textgrid", "ctm", "json")
_PRODUCTS = (".png", *(output.SUFFIXES[x] for x in _FORMATS))


def align_corpus(
    model: ModelLike,
    corpus: Corpus | PathLike,
    out: PathLike | None = None,
    *,
    format: str = "textgrid",
    plot: bool = False,
    overwrite: bool = False,
    trusted: bool = False,
    allow_pipes: bool = False,
    on_error: OnError | None = None,
) -> list[AlignedUtterance]:
    """Finds the times of a corpus's words and phones, as `ssvm align` does.

    A word model aligns the transcripts, and a phone model the phone labels. A model with a speaker
    transform is adapted to each speaker first.

    Args:
        model: A recogniser, its name or folder, or a run from `train`.
        corpus: The path of a corpus in any layout or of one recording, or a `Corpus`.
        out: A folder for each recording's file, report.csv and the lists of unknown words. None
            writes nothing.
        format: That of the recordings' files: "textgrid", "ctm" or "json".
        plot: Whether to draw each recording's spectrogram above its tiers, in `out`.
        overwrite: Whether files in `out` may be replaced.
        trusted: Whether a model's folder may import code from outside this package.
        allow_pipes: Whether to run the shell commands in a Kaldi `wav.scp`.
        on_error: Is called with the error of each faulty file of the corpus, which is left out,
            and of each utterance that cannot be aligned. By default the first kind is raised
            before any work, and the second is logged as a warning.

    Returns:
        The rows of report.csv, the most doubtful first. Each has its alignment as `result`, or
        None and an `error` if it could not be aligned.

    Example:
        >>> import ssvm_torch as ssvm
        >>> rows = ssvm.align_corpus("runs/words", "my-corpus/test", out="aligned")
        >>> len(rows), len(rows[0].result.words), rows[0].confidence <= rows[-1].confidence
        (4, 4, True)
    """
    check_choice("format", format, _FORMATS)
    if plot and out is None:
        raise InputError("plot needs a folder as out")
    recognizer = as_model(model, trusted)
    faults: list[InputError] = []
    corpus = as_corpus(corpus, recognizer, allow_pipes, None if on_error is None else faults)
    recordings: dict[str, list[Utterance]] = {}
    for utterance in corpus.utterances:
        recordings.setdefault(utterance.recording or utterance.name, []).append(utterance)
    folder = None if out is None else _Folder(as_path(out), format, plot, recordings)
    if folder is not None:
        folder.check(corpus, overwrite)
    if on_error is not None:
        for fault in faults:
            on_error(fault)
        for message in corpus.unmatched:  # reading has warned of them only if it collects no faults
            log.warning("%s", message)
    rows = []
    written = 0
    attempt = _aligner(recognizer, corpus)
    work = [x for turns in recordings.values() for x in turns]
    with on_all_threads(recognizer, attempt, work, "Aligning") as outcomes:
        for name, turns in recordings.items():
            done = []
            for utterance, outcome in zip(turns, outcomes, strict=False):
                rows.append(report.to_row(utterance, outcome))
                if isinstance(outcome, InputError):
                    (on_error or _warn)(outcome)
                else:
                    done.append((utterance, outcome))
            if folder is not None:
                folder.write(name, done)
                written += bool(done)
    rows.sort(key=lambda x: x.confidence)
    if folder is not None:
        folder.finish(recognizer, corpus, rows)
        total = len(recordings) + len(faults)
        log.info("Aligned %d of %d recordings into %s", written, total, folder.path)
    return rows


def _warn(error: InputError) -> None:
    log.warning("Not aligned: %s", printable(str(error)))


def _aligner(
    model: Recognizer, corpus: Corpus
) -> Callable[[Utterance], Transcription | InputError]:
    """A function that gives the alignment of any of the corpus's utterances, or its error."""
    speakers = fit_speakers(model, [(u.session, u.source) for u in corpus.utterances])
    fold = corpus_fold(model, corpus)

    def attempt(utterance: Utterance) -> Transcription | InputError:
        try:
            return _align(model, utterance, speakers.get(utterance.session), fold)
        except InputError as error:
            place = valid_text(f"{utterance.source}: ")
            return InputError(place + str(error).removeprefix(place))

    return attempt


def _align(
    model: Recognizer, utterance: Utterance, speaker: Speaker | None, fold: Mapping[str, str | None]
) -> Transcription:
    text = reference_text(utterance, model.units == "phones")
    result = model.align(utterance.source, text, speaker=speaker)
    if result.confidence is None:  # a phone model's is the share of phones that it recognises
        unaided = model.transcribe(utterance.source, speaker=speaker)
        said, heard = (scored_tokens(model, x.split(), fold) for x in (result, unaided))
        result.confidence = 1 - edit_distance(said, heard) / max(len(said), len(heard), 1)
    return result


@dataclass(frozen=True)
class _Folder:
    """Where the results go. `recordings` has each one's utterances."""

    path: Path
    form: str
    plot: bool
    recordings: Mapping[str, list[Utterance]]

    def check(self, corpus: Corpus, overwrite: bool) -> None:
        out = self.path.resolve()
        root = corpus.root.resolve()
        beside = (
            corpus.layout == "folder" and root.is_file() and out == corpus.root.parent.resolve()
        )
        if beside or out.is_relative_to(root):
            raise InputError(f"{self.path}: lies inside the corpus, which is never written to")
        output.check_paths(self.path, self._all_files(), overwrite)

    def write(self, name: str, turns: list[tuple[Utterance, Transcription]]) -> None:
        """A recording with no aligned turn gets no files, and keeps none from an earlier run."""
        if not turns:
            output.remove(self._files(name))
            return
        timeline = Timeline.of_turns(sorted(turns, key=lambda x: x[0].source.span or (0, 0)))
        output.write_result(self.path, name, [timeline], self.form)
        if self.plot:
            plot(self.path, name, turns[0][0], timeline)

    def finish(self, model: Recognizer, corpus: Corpus, rows: list[AlignedUtterance]) -> None:
        if (self.path / report.REPORT).exists():
            self._warn_of_older_results(corpus)
        report.write_unknown(self.path, model, rows)
        if rows:
            report.write_report(self.path, rows)
        else:
            output.remove([self.path / report.REPORT])

    def _warn_of_older_results(self, corpus: Corpus) -> None:
        """Other formats and other recordings may be wanted there, so they are not removed."""
        own = set(self._all_files())
        root = corpus.root.resolve()
        found = (x for x in self.path.rglob("*") if x.suffix in _PRODUCTS and x not in own)
        if older := sorted(x for x in found if not x.resolve().is_relative_to(root)):
            log.warning(
                "Files that this run has not written are kept: %d, such as %s", len(older), older[0]
            )

    def _all_files(self) -> list[Path]:
        lists = [self.path / x for x in report.FILES]
        return lists + [x for name in self.recordings for x in self._files(name)]

    def _files(self, name: str) -> list[Path]:
        paths = output.result_paths(self.path, name, self.form)
        if self.plot:
            paths += [x for x, _ in pages(self.path, name, length(self.recordings[name][0]))]
        return paths
