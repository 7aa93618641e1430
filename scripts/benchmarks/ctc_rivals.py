"""Compares training against rivals with plain CTC, in word errors and in time.

    python scripts/benchmarks/ctc_rivals.py table FOLDER [--seeds 3] [--criteria cml] data.root=...
    python scripts/benchmarks/ctc_rivals.py steps RUN data.root=...

`table` trains each system into FOLDER, and goes on from what is there. A change is that of the test
errors, summed over the seeds, with its paired 95% interval over the utterances.
`steps` times training steps from a finished CTC run, with each criterion in turn on each batch.
"""

import argparse
import itertools
import json
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import ssvm_torch as ssvm
from ssvm_torch.recognizer.evaluation import edits_in, paired_change
from ssvm_torch.training.recipes import ctc
from ssvm_torch.training.run.fit import Fit

CRITERIA = ["cml", "hinge", "softmax_margin", "mbr"]
_STEPS = 40


def systems(criteria: list[str]) -> dict[str, list[str]]:
    rivals = {x: ["experiment=ctc_discriminative", f"criterion={x}"] for x in criteria}
    return {"ctc": ["experiment=ctc"], **rivals}


def table(folder: Path, criteria: list[str], seeds: int, overrides: list[str]) -> None:
    print("| System | Dev | Test | Change | Minutes |\n|---|---|---|---|---|")
    errors: dict[str, Counter[str]] = {}
    for name, settings in systems(criteria).items():
        errors[name] = Counter()
        rows = []
        for seed in range(seeds):
            place = folder / f"{name}_{seed}"
            start = time.perf_counter()
            run = ssvm.train(
                *settings, *overrides, f"seed={seed}", f"run_dir={place}", "resume=true"
            )
            if not (clock := place / "minutes.txt").exists():
                clock.write_text(f"{(time.perf_counter() - start) / 60}\n")
            rows.append([run.metrics["dev/wer"], run.metrics["test/wer"], float(clock.read_text())])
            counts = json.loads((place / "errors.json").read_text())["test"]
            errors[name].update({key: edits_in(x) for key, x in counts.items()})
        dev, test, minutes = map(statistics.mean, zip(*rows, strict=True))
        change, low, high = paired_change(errors["ctc"], errors[name])
        interval = f"{change:+.1f}% ({low:+.1f} to {high:+.1f})"
        print(f"| {name} | {dev:.2f} | {test:.2f} | {interval} | {minutes:.0f} |", flush=True)


class _Prepared(BaseException):
    """Carries a run's Lightning module and its data out of it, before any training."""


def _prepared(settings: list[str]) -> tuple[Any, Any]:
    def stop(_: Fit, module: Any, data: Any) -> None:
        raise _Prepared(module, data)

    with (
        mock.patch.object(Fit, "__call__", stop),
        mock.patch.object(ctc, "measure", return_value={}),
        tempfile.TemporaryDirectory() as folder,
    ):
        try:
            ssvm.train(*settings, f"run_dir={folder}")
        except _Prepared as prepared:
            return prepared.args
    raise SystemExit("trainer.max_epochs must be above 0")


def steps(run: Path, criteria: list[str], overrides: list[str]) -> None:
    modules = {}
    for name, settings in systems(criteria).items():
        module, data = _prepared([*settings, f"init_from={run}", *overrides])
        modules[name] = module.train(), torch.optim.AdamW(module.trained.values(), 0.0, fused=True)
    seconds = dict.fromkeys(modules, 0.0)
    for batch in itertools.islice(data.train_dataloader(), _STEPS):
        for name, (module, optimizer) in modules.items():
            start = time.perf_counter()
            optimizer.zero_grad()
            module.losses(batch).mean().backward()
            optimizer.step()
            seconds[name] += time.perf_counter() - start
    for name, total in seconds.items():
        print(f"{name}: {1000 * total / _STEPS:.0f} ms, {total / seconds['ctc']:.2f} times CTC's")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["table", "steps"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--criteria", default=",".join(CRITERIA))
    arguments, overrides = parser.parse_known_args()
    criteria = arguments.criteria.split(",")
    if arguments.what == "table":
        table(arguments.folder, criteria, arguments.seeds, overrides)
    else:
        steps(arguments.folder, criteria, overrides)


if __name__ == "__main__":
    main()
