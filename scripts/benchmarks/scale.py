"""How the time and memory of training grow with the hours of the corpus.

python scripts/benchmarks/scale.py CORPUS WORK --hours 10 100

CORPUS needs texts. Its training set is copied into WORK until it has so many hours, each copy at
another level and so a distinct recording. 100 hours take 12 GB there, and their features 6 GB.
"""

import argparse
import collections
import functools
import json
import multiprocessing
import pkgutil
import re
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import soundfile

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus

RUNS = {
    "ctc": [
        "experiment=ctc",
        "model.encoder.name={encoder}",
        "model.encoder.outputs=2",
        "model.scorer.channels=32",
        "model.scorer.dilations=[1,2]",
        "data.batch_seconds=200",
        "trainer.max_epochs=1",
    ],
    "ctc_scratch": [
        "experiment=ctc_scratch",
        "model.scorer.channels=32",
        "model.scorer.dilations=[1,2]",
        "model.scorer.stride=3",
        "data.batch_seconds=200",
        "trainer.max_epochs=1",
    ],
    "em": [
        "experiment=words_gmm",
        "model.context=monophone",
        "model.scorer.components=2",
        "adaptation=none",
        "em.projection=0",
        "em.flat_start_iterations=2",
    ],
}
TIMED = {
    "features": ("ssvm_torch.corpora.cache.CachedFeatures", "_extract"),
    "frozen layers": ("ssvm_torch.corpora.cache.CachedFeatures", "derived"),
    "epoch": ("ssvm_torch.training.run.fit.Fit", "__call__"),
    "EM pass": ("ssvm_torch.training.stages.gaussians", "_iterate"),
    "alignment": ("ssvm_torch.training.stages.alignments.ForcedAligner", "realign"),
}


def write_corpus(source: Path, root: Path, hours: float) -> None:
    utterances = read_corpus(source)["train"]
    seconds = sum(x.duration for x in utterances)
    for i, utterance in enumerate(utterances):
        samples, rate = soundfile.read(utterance.audio, dtype="float32")
        copies = hours * 3600 / seconds  # its fraction is spread evenly over the utterances
        for copy in range(int((i + 1) * copies) - int(i * copies)):
            path = root / f"train/{utterance.speaker}-{copy}/{i}-{copy}.wav"
            path.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, samples * 0.99**copy, rate)
            path.with_suffix(".txt").write_text(utterance.text)
    for split, utterance in zip(("dev", "test"), read_corpus(source)["dev"], strict=False):
        (root / split).mkdir()
        shutil.copy(utterance.audio, root / split)
        (root / split / utterance.audio.name).with_suffix(".txt").write_text(utterance.text)


def write_encoder(folder: Path) -> None:
    """A wav2vec 2.0 network of two layers of 32 channels, with random weights."""
    import transformers  # here, so that it adds nothing to the memory of the other runs

    sizes = {"hidden_size": 32, "intermediate_size": 64, "conv_dim": [16] * 7}
    config = transformers.Wav2Vec2Config(num_hidden_layers=2, num_attention_heads=1, **sizes)
    transformers.Wav2Vec2Model(config).save_pretrained(folder)


def measure(overrides: list[str]) -> dict[str, float]:
    """The longest call of each kind of work, in seconds, and the process's peak memory."""
    found: dict[str, float] = collections.defaultdict(float)

    def timed(name: str, function: Any) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **options)
            found[name] = max(found[name], time.perf_counter() - start)
            return result

        return call

    for name, (path, attribute) in TIMED.items():
        owner = pkgutil.resolve_name(path)
        setattr(owner, attribute, timed(name, getattr(owner, attribute)))
    timed("whole run", ssvm.train)(*overrides)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {**found, "peak GB": int(peak) * 1024 / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("work", type=Path, help="a new folder, which is left empty")
    parser.add_argument("--hours", type=float, nargs="+", default=[10, 100])
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--lexicon", type=Path, help="for EM; without one it is of letters")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True)
    root, out = arguments.work / "corpus", arguments.work / "out"
    write_encoder(encoder := arguments.work / "encoder")
    for hours in arguments.hours:
        write_corpus(arguments.corpus, root, hours)
        for name in arguments.runs:
            overrides = [x.replace("{encoder}", str(encoder)) for x in RUNS[name]]
            overrides += ["trainer.accelerator=cpu", "data.ngram_order=1"]
            overrides += [f"data.root={root}", f"run_dir={out}/run", f"data.cache_dir={out}/cache"]
            if name == "em" and arguments.lexicon:
                overrides.append(f"data.lexicon={arguments.lexicon}")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                found = process.submit(measure, overrides).result()
            found["cache GB"] = sum(x.stat().st_size for x in out.glob("cache/*/*")) / 1e9
            rounded = {key: round(x, 2) for key, x in found.items()}
            print(f"{name}, {hours:g} h: {json.dumps(rounded)}", flush=True)
            shutil.rmtree(out)
        shutil.rmtree(root)
    shutil.rmtree(encoder)


if __name__ == "__main__":
    main()
