"""Measures how the cost of training a word model grows with the vocabulary and with the speech.

    python scripts/benchmarks/training.py steps experiment=words_margin data.root=CORPUS ...
    python scripts/benchmarks/training.py run [--every 5] experiment=words_gmm data.root=CORPUS ...

`steps` times training steps on the whole training set, and on a part with a tenth of its words.
`run` times `ssvm train` from an empty cache, on every so many utterances of each split.
"""

import argparse
import dataclasses
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hydra
import torch

from ssvm_torch.cli.train import CONFIGS
from ssvm_torch.corpora import SPLITS, default_cache, read_corpus
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.parts import build
from ssvm_torch.schema import plain
from ssvm_torch.training.data.chunks import Chunks
from ssvm_torch.training.data.examples import SpeechData
from ssvm_torch.training.modules.lattice_free import LatticeFreeModule
from ssvm_torch.training.settings import check_settings
from ssvm_torch.training.stages.alignments import ForcedAligner
from ssvm_torch.training.stages.language import choose_vocabulary
from ssvm_torch.training.stages.trees import monophones, tie

_STEPS = 40


def steps(overrides: list[str]) -> None:
    """The phones are evenly spaced and the weights random, which does not change a step's work."""
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        settings = check_settings(hydra.compose("train", [*overrides, "run_dir=unused"]))
    corpus, spec = read_corpus(Path(settings.data.root)), settings.model.to_dict()
    front_end = build("features", plain(settings.features), trusted=True)
    train = SpeechData(corpus, front_end, settings.features, default_cache(), 1, 0).train
    lexicon = choose_vocabulary(settings.data, corpus).lexicon
    aligner = ForcedAligner(lexicon, spec["states_per_label"], train, None)

    def attached(tying: object, spec: dict) -> WordRecognizer:
        config = {"features": plain(settings.features), "model": spec, "letters": False}
        config["tying"] = dataclasses.asdict(tying)
        aligner.attach(model := WordRecognizer(config, lexicon, estimate([aligner.texts[0]], 1)))
        return model

    attached(monophones(lexicon, spec["states_per_label"]), spec | {"encoder": None})
    model = attached(tie(aligner, spec["context"], spec["leaves"]), spec)
    sizes = [
        len(x) for x in itertools.accumulate(({*aligner.texts[i]} for i in train.used), set.union)
    ]
    criterion = hydra.utils.instantiate(plain(settings.criterion), _partial_=True)
    optimizer, cases = torch.optim.AdamW(model.parameters(), 1e-4, fused=True), []
    for count in sum(10 * x <= sizes[-1] for x in sizes), len(sizes):
        chunks = Chunks(train.view(train.used[:count]), model, settings.rivals)
        batches = itertools.islice(itertools.cycle(chunks.loader(0)), _STEPS)
        module = LatticeFreeModule(model, criterion, settings, chunks)
        cases.append((sizes[count - 1], module, list(batches), []))
    for k, (_, module, batches, times) in itertools.product(range(_STEPS), cases):
        start = time.perf_counter()
        optimizer.zero_grad()
        space_and_reference, frame_losses = module._deferred_scores(batch := batches[k])
        (criterion(*space_and_reference()) + frame_losses().mean()).backward()
        optimizer.step()
        times.append(1e5 * (time.perf_counter() - start) / batch.features.shape[:2].numel())
    for words, module, _, times in cases:
        arcs, cost = len(module.chunks.ngram.graph.arcs), statistics.median(times)
        print(f"{words} words, {arcs} arcs of rivals: {cost:.2f} ms for 100 frames")
    print(f"ratio: {statistics.median(cases[1][3]) / statistics.median(cases[0][3]):.2f}")


def run(overrides: list[str], every: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        own = [f"data.cache_dir={name}/cache"]
        if every > 1:
            root = next(x for x in overrides if x.startswith("data.root=")).partition("=")[2]
            corpus = read_corpus(Path(root))
            for x in (x for split in SPLITS for x in corpus[split][::every]):
                audio = Path(name, "corpus", x.split, x.speaker or "", x.audio.name)
                audio.parent.mkdir(parents=True, exist_ok=True)
                audio.symlink_to(x.audio.resolve())
                audio.with_suffix(".txt").write_text(x.text or "", encoding="utf-8")
            own.append(f"data.root={name}/corpus")
        start = time.perf_counter()
        child = subprocess.Popen([sys.executable, "-m", "ssvm_torch", "train", *overrides, *own])
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit("the run failed")
        print(
            f"{time.perf_counter() - start:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} CPU-s, "
            f"{usage.ru_maxrss * 1024 / 1e9:.2f} GB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=["steps", "run"])
    parser.add_argument("overrides", nargs="*", help="for `ssvm train`")
    parser.add_argument("--every", type=int, default=1)
    arguments = parser.parse_intermixed_args()
    if arguments.suite == "steps":
        steps(arguments.overrides)
    else:
        run(arguments.overrides, arguments.every)


if __name__ == "__main__":
    main()
