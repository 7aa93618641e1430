"""Kills a run again and again, resumes it each time, and compares it with an unbroken one.

python scripts/benchmarks/survival.py experiment=tdnn trainer.max_epochs=40
python scripts/benchmarks/survival.py --stages experiment=words_gmm data.root=CORPUS
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch


def start(folder: Path, overrides: list[str]) -> subprocess.Popen:
    paths = [f"run_dir={folder}/run", f"data.cache_dir={folder}/cache", "resume=true"]
    command = [sys.executable, "-m", "ssvm_torch", "train", *overrides, *paths]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def kill(run: subprocess.Popen, number: int) -> None:
    run.send_signal(number)
    if run.wait() not in (-number, 128 + number):  # a shell shows both as the latter
        sys.exit(f"the signal ended the run with status {run.returncode}")


def at_random(folder: Path, arguments: argparse.Namespace, setup: float, rest: float) -> None:
    """`setup` and `rest` are the seconds that the unbroken run took before and after its config."""
    chance, last = random.Random(0), -1
    for _ in range(arguments.kills):
        run = start(folder, arguments.overrides)
        time.sleep(wait := chance.uniform(0.6 * setup, setup + 1.5 * rest / arguments.kills))
        if run.poll() is not None:
            sys.exit(f"the run ended by itself, with status {run.returncode}; make it longer")
        kill(run, signal.Signals[f"SIG{arguments.signal}"])
        saved = {
            x.stem: torch.load(x, weights_only=True)["epoch"]
            for x in folder.glob("run/checkpoints/*.ckpt")
        }
        print(f"killed after {wait:.1f} s; checkpoints of epochs {saved}", flush=True)
        if saved.get("last", -1) < last:
            sys.exit("an epoch was lost")
        last = saved.get("last", -1)


def in_each_stage(folder: Path, arguments: argparse.Namespace) -> None:
    """Lets each try finish one more stage, and kills it in the next."""

    def finished() -> dict[Path, int]:
        return {x: x.stat().st_mtime_ns for x in folder.glob("run/stages/[!.]*.pt")}

    while True:
        before, run = finished(), start(folder, arguments.overrides)
        while finished() == before and run.poll() is None:
            time.sleep(0.05)
        time.sleep(0.2)
        if run.poll() is not None or (folder / "run/metrics.json").exists():
            run.wait()
            return
        kill(run, signal.Signals[f"SIG{arguments.signal}"])
        print(f"killed with {len(finished())} stages finished", flush=True)
        if not before.items() <= finished().items():
            sys.exit("a finished stage was done again")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("overrides", nargs="*", help="for `ssvm train`")
    parser.add_argument("--kills", type=int, default=10, help="at random moments")
    parser.add_argument("--stages", action="store_true", help="kill it in each stage instead")
    parser.add_argument("--signal", choices=["KILL", "TERM"], default="KILL")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        whole, broken = Path(name, "whole"), Path(name, "broken")
        began, run = time.monotonic(), start(whole, arguments.overrides)
        while not (whole / "run/config.yaml").exists() and run.poll() is None:
            time.sleep(0.05)
        setup = time.monotonic() - began
        if run.wait():
            parser.error("the unbroken run fails")
        if arguments.stages:
            in_each_stage(broken, arguments)
        else:
            at_random(broken, arguments, setup, time.monotonic() - began - setup)
        if start(broken, arguments.overrides).wait():
            sys.exit("the last resume fails")
        for file in ("metrics.json", "model/weights.safetensors"):
            if (whole / "run" / file).read_bytes() != (broken / "run" / file).read_bytes():
                sys.exit(f"{file} differs from the unbroken run's")
        print("The weights and metrics equal the unbroken run's, byte for byte.")


if __name__ == "__main__":
    main()
