"""Prints what the package needs with some of its extras, as a requirements file for pip.

python scripts/build/requirements.py "[dev,bench]"
"""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def of_extras(project: dict[str, Any], extras: str) -> Iterator[str]:
    """An extra may include others, as "ssvm-torch[docs]"."""
    for extra in extras.strip("[]").split(","):
        for requirement in project["optional-dependencies"][extra.strip()]:
            if requirement.startswith(f"{project['name']}["):
                yield from of_extras(project, requirement.removeprefix(project["name"]))
            else:
                yield requirement


if __name__ == "__main__":
    with (Path(__file__).parents[2] / "pyproject.toml").open("rb") as file:
        project = tomllib.load(file)["project"]
    print(*project["dependencies"], *of_extras(project, sys.argv[1]), sep="\n")
