"""`ssvm decode MODEL -`: raw audio from a pipe, and its words as they settle."""

import logging
import os
import select
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator

from ssvm_torch.cli.models import load_model
from ssvm_torch.cli.tables import print_json
from ssvm_torch.errors import InputError, printable
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.results import interval_fields, to_ctm
from ssvm_torch.formats.subtitles import Cue, to_srt, to_vtt
from ssvm_torch.tasks.captions import cues_of_words

log = logging.getLogger(__name__)

_FORMATS = "text", "json", "ctm", "srt", "vtt"
_HEADERS = {b"RIFF": "WAV", b"fLaC": "FLAC", b"OggS": "Ogg"}
_BYTES = 1 << 15  # at most, at once
_NAME = "stdin"
_LINGER = 0.25  # seconds for which an utterance's last cue may stay, before the next can begin
_WAITING = 30  # words, beyond which subtitles do not wait for the end of an utterance


def run(arguments: Namespace) -> int:
    _check(arguments)
    model = load_model(arguments)
    if arguments.format in ("srt", "vtt") and model.units != "words":
        raise InputError(f"the format {arguments.format} needs a model of words")
    stream = model.stream(arguments.rate)
    printer = _Printer(arguments.format)
    with _Input() as pieces:
        for piece in pieces:
            printer.show(*stream.feed(piece))
    result = stream.finish()
    printer.finish(result.phones if result.words is None else result.words)
    return 130 if pieces.is_interrupted else 0


def _check(arguments: Namespace) -> None:
    if len(arguments.audio) > 1 or arguments.out or arguments.nbest > 1:
        raise InputError(
            "- reads one stream from a pipe, and takes no other audio, --out or --nbest"
        )
    if arguments.format not in _FORMATS:
        raise InputError(f"for a pipe, --format must be one of {', '.join(_FORMATS)}")
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(
            "- reads raw audio from a pipe, as in `arecord -f S16_LE -t raw | ssvm ...`"
        )


class _Input:
    """Whole samples, as soon as they arrive. Ctrl-C ends them, so that the last words are kept."""

    is_interrupted = False

    def __enter__(self) -> "_Input":
        self._handler = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        signal.signal(signal.SIGINT, self._handler)

    def __iter__(self) -> Iterator[bytes]:
        held = b""
        is_first = True
        while not self.is_interrupted:
            if not select.select([sys.stdin], [], [], 0.2)[0]:
                continue
            if not (data := os.read(sys.stdin.fileno(), _BYTES)):
                break
            if is_first and (kind := _HEADERS.get(data[:4])):
                raise InputError(
                    f"{_NAME}: holds a {kind} file, and not raw samples. Give the file's path, or "
                    "pipe it through `ffmpeg -i - -f s16le -ac 1 -ar 16000 -`"
                )
            is_first = False
            data = held + data
            size = len(data) // 2 * 2
            held = data[size:]
            yield data[:size]
        if held and not self.is_interrupted:
            log.warning("%s: ends in the middle of a 16-bit sample", _NAME)

    def _interrupt(self, *_: object) -> None:
        self.is_interrupted = True


class _Printer:
    def __init__(self, form: str) -> None:
        self.form = form
        self.count = 0  # of the words that it has had
        self.cues = 0
        self.open: list[Interval] = []  # the words of this line of text, or those without a cue
        self.partial: Tier = ()
        if form == "vtt":
            print(to_vtt([]), end="", flush=True)

    def show(self, final: Tier, partial: Tier, ends: tuple[float, ...]) -> None:
        self.count += len(final)
        if self.form == "json":
            self._as_json(final, partial, ends)
        elif self.form == "ctm":
            print(to_ctm(_NAME, final), end="")
        else:
            for end in ends:
                self._add([x for x in final if x.end <= end])
                final = tuple(x for x in final if x.end > end)
                self._end_utterance(end)
            self._add(list(final))
        sys.stdout.flush()

    def finish(self, words: Tier) -> None:
        rest = words[self.count :]
        self.show(rest, (), (words[-1].end,) if rest or self.open else ())

    def _as_json(self, final: Tier, partial: Tier, ends: tuple[float, ...]) -> None:
        is_new = [x.label for x in partial] != [x.label for x in self.partial]
        self.partial = partial
        self.open = [] if ends else [*self.open, *final][-1:]
        if final or ends or is_new:
            words = {"final": final, "partial": partial}
            print_json(
                {k: list(map(interval_fields, x)) for k, x in words.items()} | {"ends": ends}
            )

    def _add(self, words: list[Interval]) -> None:
        for word in words:
            if self.form == "text":
                print(" " * bool(self.open) + printable(word.label), end="")
            self.open.append(word)
        if self.form != "text" and len(self.open) > _WAITING:
            *cues, last = cues_of_words(self.open, self.open[-1].end)
            self._print_cues(cues)
            self.open = [x for x in self.open if x.end > last.start]

    def _end_utterance(self, end: float) -> None:
        if self.form != "text":
            self._print_cues(cues_of_words(self.open, end + _LINGER))
        elif self.open:
            print()
        self.open = []

    def _print_cues(self, cues: list[Cue]) -> None:
        if cues and self.form == "srt":
            print(to_srt(cues, self.cues + 1))
        elif cues:
            print(to_vtt(cues).removeprefix(to_vtt([])), end="")
        self.cues += len(cues)
