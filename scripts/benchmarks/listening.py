"""Measures long recordings, streams and confidences on LibriSpeech's chapters.

python scripts/benchmarks/listening.py errors MODEL LIBRISPEECH [--split dev] [--every 4]
python scripts/benchmarks/listening.py memory MODEL LIBRISPEECH [-- OPTIONS OF ssvm decode]

A chapter is the utterances of one folder, end to end. `errors` decodes each as its cut utterances,
as one recording, and as a stream, on one thread. `memory` decodes 1 and 10 hours of them.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import soundfile
import torch

import ssvm_torch as ssvm
from ssvm_torch.corpora import Utterance, read_corpus
from ssvm_torch.recognizer.calibration import calibration_error
from ssvm_torch.recognizer.evaluation import right_words
from ssvm_torch.spaces.edits import edit_distance

RATE = 16000
PIECE = 1600  # samples that a stream gets at once
WAYS = ["cut", "whole", "stream"]
KNOWN = "known"  # a further way: a stream whose speaker is known from the whole chapter


def chapters(corpus: Path, split: str, every: int) -> list[list[Utterance]]:
    utterances = sorted(read_corpus(corpus)[split], key=lambda x: x.audio)
    return [list(x) for _, x in itertools.groupby(utterances, lambda x: x.audio.parent)][::every]


def samples_of(chapter: list[Utterance]) -> np.ndarray:
    return np.concatenate([soundfile.read(x.audio, dtype="float32")[0] for x in chapter])


def streamed(
    model: ssvm.Recognizer, samples: np.ndarray, delays: list[float], speaker: ssvm.Speaker | None
) -> str:
    """Notes how much audio had followed each word when it was settled."""
    stream = model.stream(RATE, speaker=speaker)
    for end in range(PIECE, len(samples) + PIECE, PIECE):
        delays += [end / RATE - x.end for x in stream.feed(samples[end - PIECE : end]).final]
    return stream.finish()


def errors(model: ssvm.Recognizer, chosen: list[list[Utterance]], ways: list[str]) -> None:
    torch.set_num_threads(1)
    model.transcribe(chosen[0][0].audio)  # so that no graph is compiled on the clock
    counts: Counter[str] = Counter()
    judged: dict[str, list[tuple[float, bool]]] = {way: [] for way in ways}
    delays: list[float] = []
    for chapter in chosen:
        samples, paths = samples_of(chapter), [x.audio for x in chapter]
        said = " ".join(x.text for x in chapter).split()
        counts.update(words=len(said), seconds=len(samples) / RATE)
        for way in ways:
            start = time.process_time()
            if way == "cut":
                results = model.transcribe(paths, speaker=model.speaker(paths))
            elif way == "whole":
                results = [model.transcribe(samples, RATE, model.speaker([samples], RATE))]
            else:
                speaker = model.speaker([samples], RATE) if way == KNOWN else None
                results = [streamed(model, samples, [] if way == KNOWN else delays, speaker)]
            counts[f"{way} time"] += time.process_time() - start
            words = tuple(x for result in results for x in result.words)
            counts[way] += edit_distance(model.tokens(said), model.tokens([x.label for x in words]))
            confidences = (x.confidence for x in words)
            judged[way] += zip(confidences, right_words(model, said, words), strict=True)
    print(f"{len(chosen)} chapters, {counts['seconds']:.0f} s, {counts['words']} words")
    for way in ways:
        row = {
            "wer": 100 * counts[way] / counts["words"],
            "calibration error": calibration_error(*zip(*judged[way], strict=True)),
            "times real time": counts["seconds"] / counts[f"{way} time"],
        }
        if way == "stream":
            row["median delay"] = statistics.median(delays)
            row["settled within 1 s"] = sum(x <= 1 for x in delays) / len(judged[way])
        print(way, json.dumps({key: round(x, 3) for key, x in row.items()}), flush=True)


def memory(model: str, chosen: list[list[Utterance]], options: list[str]) -> None:
    for hours in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "long.wav")
            with soundfile.SoundFile(path, "w", RATE, 1) as file:
                for chapter in itertools.cycle(chosen):
                    if (left := hours * 3600 * RATE - file.frames) <= 0:
                        break
                    file.write(samples_of(chapter)[:left])
            command = [sys.executable, "-m", "ssvm_torch", "decode", model, path, "--format=srt"]
            start = time.perf_counter()
            process = subprocess.Popen([*command, "--out", folder, *options])
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"ssvm decode has failed on {hours} hours")
            cues = path.with_suffix(".srt").read_text("utf-8").count("-->")
            seconds, peak = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
            print(f"{hours} h: {peak:.3f} GB, {seconds:.0f} s, {cues} cues", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["errors", "memory"])
    parser.add_argument("model")
    parser.add_argument("corpus", type=Path)
    parser.add_argument("options", nargs="*", help="of ssvm decode, for memory")
    parser.add_argument("--split", default="test")
    parser.add_argument("--every", type=int, default=1, help="takes every so many chapters")
    parser.add_argument("--first", type=int, help="utterances of each chapter; by default all")
    parser.add_argument("--ways", nargs="+", choices=[*WAYS, KNOWN], default=WAYS)
    given = parser.parse_intermixed_args()
    chosen = [x[: given.first] for x in chapters(given.corpus, given.split, given.every)]
    if given.what == "errors":
        errors(ssvm.load(given.model), chosen, given.ways)
    else:
        memory(given.model, chosen, given.options)


if __name__ == "__main__":
    main()
