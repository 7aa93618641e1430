"""Aligns every utterance of a corpus, and writes a file for each recording."""

import dataclasses
import logging
from collections.abc import Callable, Mapping

from ssvm_torch.corpora import Corpus, Utterance
from ssvm_torch.errors import InputError, printable, valid_text
from ssvm_torch.recognizer import Recognizer, Speaker, Transcription
from ssvm_torch.recognizer.evaluation import reference_text, scored_tokens
from ssvm_torch.spaces.edits import edit_distance
from ssvm_torch.tasks import hints, output, report
from ssvm_torch.tasks.aligned_folder import FORMATS, AlignedFolder
from ssvm_torch.tasks.hints import Outcome
from ssvm_torch.tasks.inputs import (
    ModelLike,
    OnError,
    PathLike,
    as_corpus,
    as_model,
    as_path,
    check_choice,
    corpus_fold,
    written_text,
)
from ssvm_torch.tasks.report import AlignedUtterance
from ssvm_torch.tasks.speakers import fit_speakers, on_all_threads

log = logging.getLogger(__name__)

_GAIN = 0.3  # in words that fit, from which it is worth moving turns

_Attempt = Callable[[Utterance], Outcome]


def align_corpus(
    model: ModelLike,
    corpus: Corpus | PathLike,
    out: PathLike | None = None,
    *,
    format: str = "textgrid",
    plot: bool = False,
    keep_tiers: bool = False,
    overwrite: bool = False,
    trusted: bool = False,
    allow_pipes: bool = False,
    on_error: OnError | None = None,
) -> list[AlignedUtterance]:
    """Finds the times of a corpus's words and phones, as `ssvm align` does.

    A word model aligns the transcripts, and a phone model the phone labels. A model with a speaker
    transform is adapted to each speaker first. Unless its `strict_alignment` is set, turns whose
    times are off are moved to their speech, and a speaker with a channel is aligned on that.

    Args:
        model: A recogniser, its name or folder, or a run from `train`.
        corpus: The path of a corpus in any layout or of one recording, or a `Corpus`.
        out: A folder for each recording's file, report.csv, doubts.csv and the lists of unknown
            words. None writes nothing.
        format: That of the recordings' files: "textgrid", "ctm", "json", "srt" or "vtt".
        plot: Whether to draw each recording's spectrogram above its tiers, in `out`.
        keep_tiers: Whether a TextGrid begins with the tiers of its TextGrid or ELAN transcript.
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
    check_choice("format", format, FORMATS)
    if plot and out is None:
        raise InputError("plot needs a folder as out")
    if keep_tiers and (out is None or format != "textgrid"):
        raise InputError("the input's tiers can be kept only in TextGrids that are written")
    recognizer = as_model(model, trusted)
    if format in output.SUBTITLES and recognizer.units != "words":
        raise InputError(f"the format {format} needs a model of words, and this one is of phones")
    is_tolerant = not recognizer.aligner.strict
    faults: list[InputError] = []
    collected = None if on_error is None else faults
    corpus = as_corpus(corpus, recognizer, allow_pipes, collected, loose_times=is_tolerant)
    recordings: dict[str, list[Utterance]] = {}
    for utterance in corpus.utterances:
        recordings.setdefault(utterance.recording or utterance.name, []).append(utterance)
    folder = None
    if out is not None:
        folder = AlignedFolder(as_path(out), format, plot, keep_tiers, recordings)
        folder.check(corpus, overwrite)
    if on_error is not None:
        for fault in faults:
            on_error(fault)
        for message in corpus.unmatched:  # reading has warned of them only if it collects no faults
            log.warning("%s", message)
    rows = []
    written = 0
    if is_tolerant:
        recordings = {k: hints.on_own_channels(recognizer, x) for k, x in recordings.items()}
    work = [x for turns in recordings.values() for x in turns]
    attempt = _aligner(recognizer, dataclasses.replace(corpus, utterances=tuple(work)))
    with on_all_threads(recognizer, attempt, work, "Aligning") as outcomes:
        for name, turns in recordings.items():
            aligned = list(zip(turns, outcomes, strict=False))
            late = None
            if is_tolerant and turns[0].recording is not None:
                aligned, late = _with_better_times(recognizer, attempt, aligned)
            done = []
            for utterance, outcome in aligned:
                rows.append(report.to_row(utterance, outcome))
                if isinstance(outcome, InputError):
                    (on_error or _warn)(outcome)
                else:
                    done.append((utterance, outcome))
            if folder is not None:
                folder.write(name, done, late)
                written += bool(done)
    rows.sort(key=lambda x: x.confidence)
    if folder is not None:
        folder.finish(recognizer, corpus, rows)
        total = len(recordings) + len(faults)
        log.info("Aligned %d of %d recordings into %s", written, total, folder.path)
    return rows


def _warn(error: InputError) -> None:
    log.warning("Not aligned: %s", printable(str(error)))


def _with_better_times(
    model: Recognizer, attempt: _Attempt, aligned: list[tuple[Utterance, Outcome]]
) -> tuple[list[tuple[Utterance, Outcome]], float | None]:
    """A recording's turns, moved if they then fit better, and the seconds that they were late."""
    turns, outcomes = [x for x, _ in aligned], [x for _, x in aligned]
    if not any(map(hints.may_be_misplaced, outcomes)):
        return aligned, None
    if (moved := hints.moved_to_speech(model, turns)) is None:
        return aligned, None
    changed = [i for i, x in enumerate(moved.turns) if x.source != turns[i].source]
    better = list(outcomes)
    with on_all_threads(model, attempt, [moved.turns[i] for i in changed], None) as results:
        for i, outcome in zip(changed, results, strict=True):
            better[i] = outcome
    if hints.merit(better) <= hints.merit(outcomes) + _GAIN:
        return aligned, None
    path = turns[0].transcript or turns[0].audio
    log.warning("%s: its times %s, so turns are moved to their speech", path, moved.description())
    return list(zip(moved.turns, better, strict=True)), moved.offset


def _aligner(model: Recognizer, corpus: Corpus) -> _Attempt:
    """A function that gives the alignment of any of the corpus's utterances, or its error."""
    has_own_scorer = model.aligner.acoustic.scorer is model.scorer  # a network is not adapted
    voices = [(u.session, u.source) for u in corpus.utterances] if has_own_scorer else []
    speakers = fit_speakers(model, voices)
    fold = corpus_fold(model, corpus)

    def attempt(utterance: Utterance) -> Outcome:
        try:
            return _align(model, utterance, speakers.get(utterance.session), fold)
        except InputError as error:
            place = valid_text(f"{utterance.source}: ")
            return InputError(place + str(error).removeprefix(place))

    return attempt


def _align(
    model: Recognizer, utterance: Utterance, speaker: Speaker | None, fold: Mapping[str, str | None]
) -> Transcription:
    if utterance.recording is not None and not utterance.duration:
        raise InputError(
            f"{(utterance.text or '')[:40]!r} lies beyond the recording, and is not in it"
        )
    text = written_text(utterance) if model.units == "words" else reference_text(utterance, True)
    result = model.align(utterance.source, text, speaker=speaker)
    if result.confidence is None:  # a phone model's is the share of phones that it recognises
        unaided = model.transcribe(utterance.source, speaker=speaker)
        said, heard = (scored_tokens(model, x.split(), fold) for x in (result, unaided))
        result.confidence = 1 - edit_distance(said, heard) / max(len(said), len(heard), 1)
    return result
