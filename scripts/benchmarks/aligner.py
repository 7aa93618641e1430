"""Measures `ssvm align` against boundaries that people have marked, through the command itself.

    python scripts/benchmarks/aligner.py timit TIMIT_SAMPLE [--speakers 'dr[1-4]*']
    python scripts/benchmarks/aligner.py speed TIMIT_SAMPLE
    python scripts/benchmarks/aligner.py voxangeles VOXANGELES [SETTING...]

`timit` compares the start and the end of every word, also after harming the corpus in three ways.
`speed` times one sentence, and an hour of the same sentences as an interview. `voxangeles` trains
`words_aligner` from each word's phones, and compares every boundary of a phone.
"""

import argparse
import csv
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from scipy.signal import resample_poly

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.results import write_textgrid
from ssvm_torch.formats.textgrid import read_textgrid

RATE = 16000


class Sentence(NamedTuple):
    samples: np.ndarray
    words: list[str]
    times: np.ndarray  # [words, 2]


def ssvm(*arguments: object) -> str:
    """Runs the command, and tells its cost."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "ssvm_torch", *map(str, arguments)])
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("the command failed")
    seconds, peak = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9
    return f"{time.perf_counter() - start:.1f} s, {seconds:.0f} CPU-s, {peak:.2f} GB"


def summary(found: Any, marked: Any) -> str:
    off = (1000 * np.abs(np.ravel(found) - np.ravel(marked))).round(3)
    shares = " / ".join(f"{100 * np.mean(off <= x):.1f}" for x in (10, 20, 50))
    return f"{len(off)} boundaries, mean {off.mean():.1f} ms, {shares}% within 10 / 20 / 50 ms"


def spans(path: Path, tier: str) -> list[tuple[float, float]]:
    intervals = json.loads(path.read_text("utf-8"))[tier]
    return [(x["start"], x["end"]) for x in intervals if x["label"] != "sil"]


def read_timit(root: Path, speakers: str) -> list[Sentence]:
    sentences = []
    for path in sorted(root.glob(f"{speakers}/*.wrd")):
        *times, words = zip(*map(str.split, path.read_text().splitlines()), strict=True)
        samples = soundfile.read(path.with_suffix(".wav"), dtype="float32")[0]
        sentences.append(Sentence(samples, list(words), np.array(times, float).T / RATE))
    return sentences


def aligned(model: str, sentences: list[Sentence], work: Path) -> tuple[Path, str]:
    corpus, out = (Path(tempfile.mkdtemp(dir=work)) for _ in range(2))
    for i, x in enumerate(sentences):
        soundfile.write(corpus / f"{i}.wav", x.samples, RATE)
        (corpus / f"{i}.txt").write_text(" ".join(x.words))
    return out, ssvm("align", model, corpus, "--out", out, "--format", "json")


def suspects(out: Path) -> set[str]:
    with (out / "report.csv").open(encoding="utf-8") as file:
        return {x["id"] for x in csv.DictReader(file) if x["suspect"] == "1"}


def misspelt(word: str, chance: random.Random) -> str:
    """In a word of six letters or more, one is dropped, doubled, replaced or swapped."""
    if len(word) < 6 or not word.isalpha():
        return word
    i, other = chance.randrange(1, len(word) - 1), chance.choice("abcdefghiklmnoprstu")
    pair = word[i : i + 2]
    edits = [pair[1], pair[0] + pair, other + pair[1], pair[::-1]]
    return word[:i] + chance.choice([x for x in edits if x != pair]) + word[i + 2 :]


def timit(model: str, clean: list[Sentence], work: Path) -> None:
    chance, zeros = random.Random(0), np.zeros(3 * RATE, np.float32)
    cases = {
        "as it is": clean,
        "3 s of zeros in front": [
            x._replace(samples=np.append(zeros, x.samples), times=x.times + 3) for x in clean
        ],
        "misspelt": [x._replace(words=[misspelt(y, chance) for y in x.words]) for x in clean],
    }
    for name, sentences in cases.items():
        out, cost = aligned(model, sentences, work)
        found = [y for i in range(len(clean)) for y in spans(out / f"{i}.json", "words")]
        errors = summary(found, np.concatenate([x.times for x in sentences]))
        print(f"{name}: {errors}; {len(suspects(out))} suspect; {cost}", flush=True)
    three = chance.sample(list({tuple(x.words): i for i, x in enumerate(clean)}.values()), 3)
    swapped = list(clean)
    for i, j in zip(three, np.roll(three, 1), strict=True):
        swapped[i] = clean[i]._replace(words=clean[j].words)
    flagged, wrong = suspects(aligned(model, swapped, work)[0]), set(map(str, three))
    print(
        f"3 transcripts swapped: {len(flagged & wrong)} are suspect, "
        f"and {len(flagged - wrong)} others"
    )
    partial = [x._replace(words=x.words[: len(x.words) // 2]) for x in clean]
    print(f"half of each transcript: {len(suspects(aligned(model, partial, work)[0]))} suspect")


def speed(model: str, sentences: list[Sentence], work: Path) -> None:
    print(f"one sentence: {aligned(model, sentences[:1], work)[1]}")
    turns, marked, start = {"Ann": [], "Bob": []}, {"Ann": [], "Bob": []}, 0.0
    with soundfile.SoundFile(audio := work / "interview.wav", "w", 48000, 2) as sound:
        for name, x in zip(itertools.cycle(turns), itertools.cycle(sentences)):
            sound.write(resample_poly(x.samples, 3, 1)[:, None].repeat(2, 1))
            marked[name].append(x.times + start)
            turns[name].append(Interval(start, start := sound.frames / 48000, " ".join(x.words)))
            if start >= 3600:
                break
    write_textgrid(audio.with_suffix(".TextGrid"), start, turns)
    cost = ssvm("align", model, audio, "--out", work / "turns", "--format", "json")
    found = [y for x in turns for y in spans(work / "turns/interview.json", f"{x} - words")]
    times = np.concatenate([*marked["Ann"], *marked["Bob"]])
    print(f"an hour at 48 kHz, in turns: {cost}; {summary(found, times)}", flush=True)
    audio.with_suffix(".txt").write_text(
        " ".join(x.label for x in sorted([*turns["Ann"], *turns["Bob"]]))
    )
    cost = ssvm("align", model, audio, "--out", work / "whole", "--format", "json")
    found = spans(work / "whole/interview.json", "words")
    print(f"as one text: {cost}; {summary(found, times[times[:, 0].argsort(kind='stable')])}")


def voxangeles(root: Path, settings: list[str], work: Path) -> None:
    """Each recording's word gets a name of its own, and its phones in the lexicon."""
    marked, lines = {}, []
    for i, path in enumerate(sorted(root.glob("*/*.TextGrid"))):
        phones = [x for x in read_textgrid(path)[0] or () if x.label != "sil"]
        audio = work / "corpus" / path.parent.name / f"{path.stem}.opus"
        audio.parent.mkdir(parents=True, exist_ok=True)
        audio.symlink_to(path.with_suffix(".opus").resolve())
        audio.with_suffix(".txt").write_text(f"w{i}")
        lines.append(f"w{i}\t{' '.join(x.label for x in phones)}\n")
        marked[f"{path.parent.name}/{path.stem}"] = [*(x.start for x in phones), phones[-1].end]
    (work / "lexicon").write_text("".join(lines), "utf-8")
    given = f"data.root={work}/corpus", f"data.lexicon={work}/lexicon", f"run_dir={work}/run"
    print(
        "training:",
        ssvm(
            "train", "experiment=words_aligner", *given, f"data.cache_dir={work}/cache", *settings
        ),
    )
    ssvm("align", work / "run", work / "corpus", "--out", work / "out", "--format", "json")
    found = []
    for name, times in marked.items():
        ((start, end),) = spans(out := work / f"out/{name}.json", "words")
        starts = [x for x, _ in spans(out, "phones") if start <= x < end]
        found += [*starts, end] if starts else [end] * len(times)  # a word that is not found
    errors = summary(found, [y for x in marked.values() for y in x])
    print(f"{errors}; {len(suspects(work / 'out'))} of {len(marked)} suspect")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=["timit", "speed", "voxangeles"])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("settings", nargs="*", help="for `ssvm train`")
    parser.add_argument("--model", default="english")
    parser.add_argument("--speakers", default="dr[5-8]*")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if arguments.suite == "voxangeles":
            return voxangeles(arguments.corpus, arguments.settings, Path(name))
        suite = timit if arguments.suite == "timit" else speed
        suite(arguments.model, read_timit(arguments.corpus, arguments.speakers), Path(name))


if __name__ == "__main__":
    main()
