"""Trains a table's runs side by side, each once the run that it starts from is done."""

import os
import shlex
import subprocess
import sys
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any

from reproduction.mnist import write_mnist
from reproduction.seen_speakers import write_seen_speakers
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text


def train_all(spec: dict[str, Any], data: Path, folder: Path, extra: list[str], jobs: int) -> None:
    """A run's settings are one string. `init_from=` names another run.

    `{data}` stands for the folder of corpora, and `{out}` for the table's, where some are made.
    """
    made = {
        "mnist.npz": partial(write_mnist, data / "mnist"),
        "seen_speakers.csv": partial(write_seen_speakers, data / "fsdd"),
    }
    for name, write in made.items():
        if f"{{out}}/{name}" in spec["common"] and not (folder / name).exists():
            write(folder / name)
    waiting, done, running = commands(spec, data, folder, extra), set(), dict[Future, str]()
    with ThreadPoolExecutor(jobs) as pool:
        while waiting or running:
            ready = [name for name, (_, parent) in waiting.items() if parent in {None, *done}]
            for name in ready[: jobs - len(running)]:
                running[pool.submit(_train, folder / name, waiting.pop(name)[0])] = name
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                future.result()
                done.add(running.pop(future))
                print(f"Finished {len(done)} of {len(spec['runs'])} runs", file=sys.stderr)


def commands(
    spec: dict[str, Any], data: Path, folder: Path, extra: list[str]
) -> dict[str, tuple[list[str], str | None]]:
    """Each run's overrides, of which the last for a key counts, and the run that it starts from.

    An `extra` init_from replaces the start of the runs that start from no other.
    """
    found = {}
    for name, own in spec["runs"].items():
        settings = dict(x.partition("=")[::2] for x in f"{spec['common']} {own}".split())
        parent = settings.get("init_from")
        settings |= dict(x.partition("=")[::2] for x in extra)
        if parent in spec["runs"]:
            settings["init_from"] = str(folder / parent)
        overrides = [
            f"{key}={value}".replace("{data}", str(data)).replace("{out}", str(folder))
            for key, value in settings.items()
        ]
        found[name] = overrides, parent if parent in spec["runs"] else None
    return found


def _train(run: Path, overrides: list[str]) -> None:
    record, log = run.with_suffix(".command"), run.with_suffix(".log")
    text = shlex.join(["ssvm", "train", *overrides]) + "\n"
    if run.exists() and not (record.is_file() and record.read_text("utf-8") == text):
        raise InputError(f"{run}: was run with other settings; remove it, or choose another --out")
    if (run / "metrics.json").is_file():
        return
    write_text(record, text)
    command = [
        sys.executable,
        "-m",
        "ssvm_torch",
        "train",
        *overrides,
        f"run_dir={run}",
        "resume=true",
    ]
    with log.open("a") as file:
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        status = subprocess.run(command, stdout=file, stderr=file, env=environment).returncode
    if status:
        last = (log.read_text("utf-8").splitlines() or ["it was stopped"])[-1]
        raise InputError(f"{log}: {last.removeprefix('ssvm: error: ')}")
