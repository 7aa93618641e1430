"""Compares training against rivals with plain CTC, in word errors and in time.

    python scripts/benchmarks/ctc_rivals.py table FOLDER [--seeds 3] [--criteria cml] data.root=...
    python scripts/benchmarks/ctc_rivals.py steps RUN data.root=...

`table` trains plain CTC and CML against rivals into FOLDER, and goes on from what is there. The
first seed's CML model then gets one more epoch of each criterion. A change is that of the test
errors from plain CTC's, summed over the same seeds, with a paired 95% interval over the utterances.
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
from ssvm_torch.recognizer.evaluation import paired_change
from ssvm_torch.tasks.runs import read_counts
from ssvm_torch.training.recipes import ctc
from ssvm_torch.training.run.fit import Fit

CRITERIA = ["cml", "hinge", "softmax_margin", "mbr"]
_STEPS = 40
_ONE_MORE = ["trainer.max_epochs=1", "solver.lr=7e-4", "tuning.fall_back=false"]


def systems(criteria: list[str]) -> dict[str, list[str]]:
    rivals = {x: ["experiment=ctc_discriminative", f"criterion={x}"] for x in criteria}
    return {"ctc": ["experiment=ctc"], **rivals}


def trained(place: Path, settings: list[str]) -> Path:
    """A finished run, with its CPU minutes in minutes.txt. Resuming refuses other settings."""
    start = time.process_time()
    ssvm.train(*settings, f"run_dir={place}", "resume=true")
    if not (clock := place / "minutes.txt").exists():
        clock.write_text(f"{(time.process_time() - start) / 60}\n")
    return place


def errors_of(runs: list[Path]) -> Counter[str]:
    total = Counter[str]()
    for run in runs:
        total.update({key: x.errors for key, x in read_counts(run)["test"].items()})
    return total


def row(name: str, runs: list[Path], plain: list[Path]) -> str:
    """The time is a median, since one run also fills the cache."""
    metrics = [json.loads((x / "metrics.json").read_text()) for x in runs]
    dev, test = (statistics.mean(x[key] for x in metrics) for key in ("dev/wer", "test/wer"))
    minutes = statistics.median(float((x / "minutes.txt").read_text()) for x in runs)
    change, low, high = paired_change(errors_of(plain), errors_of(runs))
    interval = f"{change:+.1f} ({low:+.1f} to {high:+.1f})"
    return f"| {name} | {dev:.2f} | {test:.2f} | {interval} | {minutes:.0f} |"


def table(folder: Path, criteria: list[str], seeds: int, overrides: list[str]) -> None:
    print("| System | Dev | Test | Change % | CPU minutes |\n|---|---|---|---|---|")
    runs = {}
    for name, settings in systems(["cml"]).items():
        runs[name] = [
            trained(folder / f"{name}_{seed}", [*settings, *overrides, f"seed={seed}"])
            for seed in range(seeds)
        ]
        print(row(name, runs[name], runs["ctc"]), flush=True)
    for name in criteria:
        settings = [*systems(criteria)[name], *_ONE_MORE, f"init_from={runs['cml'][0]}", *overrides]
        more = trained(folder / f"more_{name}", settings)
        print(row(f"and an epoch of {name}", [more], runs["ctc"][:1]), flush=True)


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
