"""Times each question beside the fastest compiled peer, on one thread, and checks the answers.

    pip install -e '.[bench]'
    python scripts/benchmarks/fastest [SUITE ...]

Ours goes through the public interface. A peer gets its arrays ready-made, and its compilation is
not timed. A figure is the fastest peer's time over ours, each the median of interleaved rounds. A
peer with a wrong answer is marked, and still counts. The geometric mean leaves out the last three
suites: `structures`, `sentence`, and `cliffs`, which compares realistic scores with random ones.
"""

import argparse
import os
import statistics
import sys
from importlib import import_module

for _name in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_name}_NUM_THREADS"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
if hasattr(os, "sched_setaffinity"):  # XLA has threads that no setting turns off
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

_COUNTED = ("chain", "peaked", "large", "queries", "ctc", "semi")
_APART = ("structures", "cliffs")  # each in a module of its own


def main() -> None:
    suites = (*_COUNTED, "structures", "sentence", "cliffs")
    parser = argparse.ArgumentParser("fastest", description=__doc__.splitlines()[0])
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"{', '.join(suites)}; default: all"
    )
    chosen = parser.parse_args().suites or suites
    if unknown := set(chosen) - set(suites):
        parser.error(f"there is no suite {unknown.pop()!r}")
    try:
        import timing
        import torch

        homes = {x: import_module(x if x in _APART else "rows") for x in chosen}
    except ModuleNotFoundError as error:
        sys.exit(f"{error.name} is missing: run pip install -e '.[bench]'")
    leads = []
    for name in chosen:
        torch.manual_seed(0)
        print(f"## {name}", flush=True)
        if name == "cliffs":
            homes[name].report()
            continue
        found = [timing.race(row) for row in getattr(homes[name], name)()]
        leads += found if name in _COUNTED else []
    if leads:
        mean = statistics.geometric_mean(leads)
        print(f"{len(leads)} rows: geometric mean {mean:.2f}, least {min(leads):.2f}")


if __name__ == "__main__":
    main()
