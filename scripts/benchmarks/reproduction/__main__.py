"""Reruns a paper's tables and writes them as Markdown. Finished runs are not repeated."""

import argparse
import os
import sys
import time
from pathlib import Path

import yaml

from reproduction.report import to_markdown
from reproduction.runs import train_all
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text

TABLES = Path(__file__).parent / "tables"


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("scripts/reproduce", description=__doc__)
    parser.add_argument("name", choices=sorted(x.stem for x in TABLES.glob("*.yaml")))
    parser.add_argument("overrides", nargs="*", help="for every run, such as data.root=TIMIT")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("SSVM_TEST_DATA", "."),
        help="the folder that holds the corpora, as docs/papers.md lists them",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("runs/tables"), help="gets NAME.md and NAME/"
    )
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, of one thread each")
    arguments = parser.parse_intermixed_args(argv)
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    spec, began = (
        yaml.safe_load((TABLES / f"{arguments.name}.yaml").read_text("utf-8")),
        time.time(),
    )
    folder = arguments.out.absolute() / arguments.name
    try:
        train_all(spec, arguments.data.absolute(), folder, arguments.overrides, arguments.jobs)
        write_text(path := folder.with_suffix(".md"), text := to_markdown(spec, folder))
    except (InputError, OSError) as error:
        print(f"reproduce: error: {InputError.of(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(text)
    print(f"Wrote {path} in {(time.time() - began) / 60:.1f} minutes", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
