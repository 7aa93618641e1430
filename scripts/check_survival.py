"""Kills a run at random moments, resumes it each time, and compares it with an unbroken one.

python scripts/check_survival.py experiment=tdnn model.encoder.channels=32 trainer.max_epochs=40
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("overrides", nargs="*", help="for `ssvm train`")
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--signal", choices=["KILL", "TERM"], default="KILL")
    arguments, chance = parser.parse_args(), random.Random(0)
    with tempfile.TemporaryDirectory() as name:
        whole, broken = Path(name, "whole"), Path(name, "broken")

        def start(folder: Path) -> subprocess.Popen:
            paths = [f"run_dir={folder}/run", f"data.cache_dir={folder}/cache", "resume=true"]
            command = [sys.executable, "-m", "ssvm_torch", "train", *arguments.overrides, *paths]
            return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

        began, run = time.monotonic(), start(whole)
        while not (whole / "run/config.yaml").exists() and run.poll() is None:
            time.sleep(0.05)
        setup = time.monotonic() - began
        if run.wait():
            parser.error("the unbroken run fails")
        share, last = (time.monotonic() - began - setup) / arguments.kills, -1
        for _ in range(arguments.kills):
            run, wait = start(broken), chance.uniform(0.6 * setup, setup + 1.5 * share)
            time.sleep(wait)
            if run.poll() is not None:
                sys.exit(f"the run ended by itself, with status {run.returncode}; make it longer")
            run.send_signal(number := signal.Signals[f"SIG{arguments.signal}"])
            if run.wait() not in (-number, 128 + number):  # a shell shows both as the latter
                sys.exit(f"the signal ended the run with status {run.returncode}")
            saved = {
                x.stem: torch.load(x, weights_only=True)["epoch"]
                for x in broken.glob("run/checkpoints/*.ckpt")
            }
            print(f"killed after {wait:.1f} s; checkpoints of epochs {saved}", flush=True)
            if saved.get("last", -1) < last:
                sys.exit("an epoch was lost")
            last = saved.get("last", -1)
        if start(broken).wait():
            sys.exit("the last resume fails")
        for file in ("metrics.json", "model/weights.safetensors"):
            if (whole / "run" / file).read_bytes() != (broken / "run" / file).read_bytes():
                sys.exit(f"{file} differs from the unbroken run's")
        print("The weights and metrics equal the unbroken run's, byte for byte.")


if __name__ == "__main__":
    main()
