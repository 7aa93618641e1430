"""Records a release in tests/releases, where the tests hold every later version to it.

Run it with the Python of a checkout of that release, installed in place:

    RELEASE/.venv/bin/python scripts/build/record_release.py NAME

It writes NAME.txt (the public names), NAME.json (modules, commands and settings) and NAME/ (tiny
models and unfinished runs, with their outputs). What is there already is left as it is.
"""

import argparse
import json
import sys
from pathlib import Path

import release_interface as interface

TESTS = Path(__file__).parents[2] / "tests"


def write_names(path: Path) -> None:
    path.write_text("".join(f"{x}\n" for x in interface.public_names()), "utf-8")


def write_interface(path: Path) -> None:
    record = {
        "modules": interface.modules(),
        "documented": interface.documented_names(),
        "commands": interface.commands(),
        "settings": interface.settings(),
    }
    path.write_text(json.dumps(record, indent=1) + "\n", "utf-8")


def write_runs(path: Path) -> None:
    sys.path.append(str(TESTS / "support"))  # for the synthetic corpus
    import release_runs

    release_runs.record(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", help="the release's tag or commit")
    parser.add_argument("--no-runs", action="store_true", help="train nothing")
    arguments = parser.parse_args()
    writers = {".txt": write_names, ".json": write_interface}
    if not arguments.no_runs:
        writers[""] = write_runs
    for suffix, write in writers.items():
        path = TESTS / "releases" / f"{arguments.name}{suffix}"
        if path.exists():
            print(f"Keeping {path}", file=sys.stderr)
        else:
            write(path)
            print(f"Wrote {path} from {interface.PACKAGE}", file=sys.stderr)


if __name__ == "__main__":
    main()
