"""Measures aligning where the recording is poor, or differs from its text. All of it is seeded.

    python scripts/benchmarks/tolerance.py timit DATA [--speakers 'dr[1-4]*'] [--model MODEL]
    python scripts/benchmarks/tolerance.py chapters DATA [--split dev-clean-6]
    python scripts/benchmarks/tolerance.py voices DATA

DATA holds timit_sample, noise, mini_librispeech, fsdd, an4 and arctic. `timit` harms each sentence
in five ways, and compares the words that were spoken with their marked times. `chapters` edits the
texts of whole chapters, and counts the other words that move. `voices` counts the right
transcripts that are suspect, for speakers unlike those that the model has learned from.
"""

import argparse
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from aligner import RATE, Sentence, read_timit, summary
from numpy.random import Generator
from scipy import signal

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.recognizer import Recognizer, Transcription


class Case(NamedTuple):
    samples: np.ndarray
    words: list[str]
    times: np.ndarray  # [words, 2]; NaN for a word that is not spoken
    others: np.ndarray = np.zeros((0, 2))  # the times of the words that the text lacks
    kind: str = ""


Harm = Callable[[int, Generator], Case]


def in_a_row(*parts: Case) -> Case:
    starts = np.cumsum([0, *(len(x.samples) for x in parts)]) / RATE
    return Case(
        np.concatenate([x.samples for x in parts]),
        [y for x in parts for y in x.words],
        np.concatenate([x.times + y for x, y in zip(parts, starts, strict=False)]),
        np.concatenate([x.others + y for x, y in zip(parts, starts, strict=False)]),
    )


def part(x: Case, first: int, end: int) -> Case:
    """Some of a sentence's words, and any silence at its ends."""
    cuts = [0, *(round(RATE * y) for y in x.times[1:, 0]), len(x.samples)]
    times = x.times[first:end] - cuts[first] / RATE
    return Case(x.samples[cuts[first] : cuts[end]], x.words[first:end], times)


def untranscribed(x: Case) -> Case:
    return Case(x.samples, [], np.zeros((0, 2)), x.times)


def room_response(chance: Generator, decay: float = 0.6) -> np.ndarray:
    """A box by the image method, heard from 2 m. `decay` is Eyring's time to fall by 60 dB."""
    size = chance.uniform([5, 4, 2.6], [8, 6, 3.4])
    source = size / 2 + chance.uniform(-0.4, 0.4, 3) - [1, 0, 0]
    listener = source + np.array([1.96, 0.35, 0.2])
    surface = 2 * (size * np.roll(size, 1)).sum()
    reflection = np.exp(-0.161 * size.prod() / surface / decay / 2)
    images = np.stack(np.meshgrid(*[np.arange(-40, 41)] * 3), -1).reshape(-1, 3)
    places = images * size + np.where(images % 2, size - source, source)
    distances = np.linalg.norm(places - listener, axis=1)
    delays = np.rint((distances - distances.min()) / 343 * RATE).astype(int)
    response = np.bincount(delays, reflection ** np.abs(images).sum(1) / distances)
    response = signal.sosfilt(signal.butter(2, 80, "high", fs=RATE, output="sos"), response)
    return response[: int(decay * RATE)] / np.linalg.norm(response)


class Conditions:
    """Each method makes a case of sentence i."""

    def __init__(self, sentences: Sequence[Sentence], noises: Path) -> None:
        self.cases = [Case(*x) for x in sentences]
        self.noises = {}
        for path in sorted(noises.glob("*.flac")):
            samples, rate = soundfile.read(path)
            self.noises[path.stem] = signal.resample_poly(samples, RATE, rate)

    def all(self) -> dict[str, Harm]:
        harms = self.clean, self.noise, self.telephone, self.room, self.speech, self.words
        return {x.__name__: x for x in harms}

    def neighbour(self, i: int, step: int) -> Case:
        """Another sentence of the same speaker, who has ten."""
        return self.cases[i // 10 * 10 + (i + step) % 10]

    def clean(self, i: int, chance: Generator) -> Case:
        return self.cases[i]

    def noise(self, i: int, chance: Generator) -> Case:
        """Two sentences with 3 s around each, under a recorded noise 10 dB below their words."""
        pause = Case(np.zeros(3 * RATE), [], np.zeros((0, 2)))
        x = in_a_row(pause, self.cases[i], pause, self.neighbour(i, 1), pause)
        kind = list(self.noises)[i % len(self.noises)]
        whole = self.noises[kind]
        noise = np.resize(np.roll(whole, chance.integers(len(whole))), len(x.samples))
        spoken = np.concatenate([x.samples[a:b] for a, b in (x.times * RATE).astype(int)])
        noise *= spoken.std() / noise.std() / 10**0.5
        return x._replace(samples=x.samples + noise, kind=kind)

    def telephone(self, i: int, chance: Generator) -> Case:
        """300 to 3,400 Hz, in 8 bits of mu-law at 8 kHz."""
        x = self.cases[i]
        band = signal.butter(4, [300, 3400], "band", fs=RATE, output="sos")
        narrow = signal.resample_poly(signal.sosfiltfilt(band, x.samples), 1, 2)
        steps = np.rint(127 * np.log1p(255 * abs(narrow) / abs(narrow).max() / 2) / np.log(256))
        coded = np.sign(narrow) * (256 ** (steps / 127) - 1) / 255
        return x._replace(samples=signal.resample_poly(coded, 2, 1))

    def room(self, i: int, chance: Generator) -> Case:
        x = self.cases[i]
        heard = signal.fftconvolve(x.samples, room_response(chance))
        return x._replace(samples=heard[: len(x.samples) + RATE // 4])

    def speech(self, i: int, chance: Generator) -> Case:
        """The same voice says a sentence before, up to three words within, and a sentence after."""
        x = self.cases[i]
        before, within, after = (self.neighbour(i, k) for k in (1, 2, 3))
        middle = len(x.words) // 2
        return in_a_row(
            untranscribed(before),
            part(x, 0, middle),
            untranscribed(part(within, 1, min(4, len(within.words) - 1))),
            part(x, middle, len(x.words)),
            untranscribed(after),
        )

    def words(self, i: int, chance: Generator) -> Case:
        """The text of two sentences gains two single words, and a sentence at one of their ends."""
        x = in_a_row(self.cases[i], self.neighbour(i, 1))
        foreign = [y.words for y in self.cases if " ".join(y.words) not in " ".join(x.words)]
        unused = [z for y in foreign for z in y if z not in x.words]
        ends = 0, len(self.cases[i].words), len(x.words)
        added = {ends[i % 3]: foreign[chance.integers(len(foreign))]}
        for place in chance.choice([k for k in range(len(x.words)) if k not in ends], 2, False):
            added[place] = [unused[chance.integers(len(unused))]]
        words, times = list(x.words), x.times
        for place in sorted(added, reverse=True):
            words[place:place] = added[place]
            times = np.insert(times, place, np.full((len(added[place]), 2), np.nan), 0)
        return x._replace(words=words, times=times)


def made(harm: Harm, count: int) -> list[Case]:
    return [harm(i, np.random.default_rng(i)) for i in range(count)]


def times_of(results: Sequence[Transcription]) -> np.ndarray:
    return np.array([y[:2] for x in results for y in x.words])


def report(cases: Sequence[Case], results: Sequence[Transcription]) -> str:
    """A spoken word that is not found counts too, at the time that it is given."""
    marked, times = np.concatenate([x.times for x in cases]), times_of(results)
    spoken, found = ~np.isnan(marked[:, 0]), times[:, 1] > times[:, 0]
    parts = [summary(times[spoken], marked[spoken])]
    parts.append(f"{np.mean(~found[spoken]):.2%} of spoken words not found")
    if not spoken.all():
        alone = ~spoken & np.roll(spoken, 1) & np.roll(spoken, -1)
        parts.append(
            f"{np.mean(~found[~spoken]):.1%} of added ({np.mean(~found[alone]):.1%} of single)"
        )
    if total := sum(np.diff(x.others).sum() for x in cases):
        covered = sum(
            max(min(end, y.end) - max(start, y.start), 0)
            for x, result in zip(cases, results, strict=True)
            for (start, end), y in itertools.product(x.others, result.untranscribed)
        )
        parts.append(f"{covered / total:.1%} of other speech reported")
    parts.append(f"{sum(x.confidence < 0.5 for x in results)} of {len(results)} suspect")
    return "; ".join(parts)


def align(model: Recognizer, cases: Sequence[Case]) -> list[Transcription]:
    return model.align(
        [x.samples.astype(np.float32) for x in cases], [x.words for x in cases], RATE
    )


def timit(model: Recognizer, data: Path, speakers: str) -> None:
    conditions = Conditions(read_timit(data / "timit_sample", speakers), data / "noise")
    for name, harm in conditions.all().items():
        cases = made(harm, len(conditions.cases))
        try:
            results = align(model, cases)
        except ValueError as error:  # a strict aligner refuses a text that is too long
            print(f"{name}: {error}")
            continue
        print(f"{name}: {report(cases, results)}", flush=True)
        for kind in sorted({x.kind for x in cases if x.kind}):
            some = [(x, y) for x, y in zip(cases, results, strict=True) if x.kind == kind]
            print(f"  {kind}: {report(*zip(*some, strict=True))}")


def chapters(model: Recognizer, folder: Path) -> None:
    """Against the chapter's own alignment, with the right text."""
    listings = {
        x: [y.split() for y in x.read_text().splitlines()]
        for x in sorted(folder.rglob("*.trans.txt"))
    }
    chance = np.random.default_rng(0)
    moved, missed, lost, suspect = [], [], [], 0
    for path, rows in listings.items():
        samples = np.concatenate([read_audio(path.with_name(f"{x[0]}.opus"))[0] for x in rows])
        foreign = [y[1:] for other, x in listings.items() if other != path for y in x]
        count = max(round(len(rows) / 10), 1) if len(rows) > 1 else 0
        left_out, added = (chance.choice(len(rows), count, False) for _ in range(2))
        words, origins, first = [], [], 0  # each word's place in the right text, or -1
        for i, (_, *said) in enumerate(rows):
            if i in added:
                words += foreign[chance.integers(len(foreign))]
                origins += [-1] * (len(words) - len(origins))
            if i not in left_out:
                words += said
                origins += range(first, first + len(said))
            first += len(said)
        right, edited = model.align([samples] * 2, [[y for x in rows for y in x[1:]], words], RATE)
        times, own = times_of([edited]), np.array(origins) >= 0
        moved += list(abs(times[own] - times_of([right])[np.array(origins)[own]]).max(1) > 0.1)
        missed += [not x.found for x in itertools.compress(edited.words, ~own)]
        lost += [not x.found for x in right.words]
        suspect += right.confidence < 0.5
    print(
        f"{len(listings)} chapters: {np.mean(moved):.2%} of {len(moved)} move by over 100 ms, "
        f"and {np.mean(missed):.1%} of {len(missed)} foreign ones are not found. With the right "
        f"texts, {np.mean(lost):.2%} are not found, and {suspect} chapters are suspect"
    )


def voices(data: Path, speakers: str) -> dict[str, list[tuple[np.ndarray, str]]]:
    """Recordings with their right texts."""

    def some(name: str) -> list[tuple[np.ndarray, str]]:
        utterances = read_corpus(data / name).utterances
        read = ((*read_audio(x.audio), x.text) for x in utterances[:: len(utterances) // 80][:80])
        return [(signal.resample_poly(x, RATE, rate), text) for x, rate, text in read]

    women = read_timit(data / "timit_sample", f"{speakers}-f*")
    return {
        "digits, mostly with foreign accents (FSDD)": some("fsdd"),
        "letters and numbers (AN4)": some("an4"),
        "sentences (ARCTIC)": some("arctic"),
        "women, a quarter higher and faster": [
            (signal.resample_poly(x.samples, 4, 5), " ".join(x.words)) for x in women
        ],
    }


def is_suspect(model: Recognizer, samples: np.ndarray, text: str) -> bool:
    try:
        return model.align(samples.astype(np.float32), text, RATE).confidence < 0.5
    except ValueError:  # a strict aligner refuses a text that is too long
        return True


def suspect_voices(model: Recognizer, data: Path, speakers: str) -> None:
    for name, pairs in voices(data, speakers).items():
        others = np.roll([x for _, x in pairs], -(len(pairs) // 4 + 1)).tolist()
        right = [is_suspect(model, *x) for x in pairs]
        wrong = [is_suspect(model, x, z) for (x, y), z in zip(pairs, others, strict=True) if y != z]
        print(
            f"{name}: {np.mean(right):.0%} of {len(right)} suspect; "
            f"with another's text, {np.mean(wrong):.0%}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=["timit", "chapters", "voices"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default="english")
    parser.add_argument("--strict", action="store_true")
    parser.add_argument("--speakers", default="dr[5-8]*")
    parser.add_argument("--split", default="test-clean-2")
    arguments = parser.parse_args()
    model = ssvm.load(arguments.model)
    model.strict_alignment = arguments.strict
    if arguments.suite == "chapters":
        chapters(model, arguments.data / "mini_librispeech" / arguments.split)
    else:
        suite = timit if arguments.suite == "timit" else suspect_voices
        suite(model, arguments.data, arguments.speakers)


if __name__ == "__main__":
    main()
