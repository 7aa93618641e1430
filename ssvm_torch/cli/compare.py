"""`ssvm compare`."""

import dataclasses
import json
from argparse import Namespace
from typing import Any

from ssvm_torch.cli.tables import print_json, print_table
from ssvm_torch.tasks import compare


def run(arguments: Namespace) -> int:
    found = compare(arguments.a, arguments.b, arguments.split)
    if arguments.json:
        print_json(dataclasses.asdict(found))
        return 0
    if found.settings:
        rows = [[key, _shown(a), _shown(b)] for key, (a, b) in found.settings.items()]
        print_table(["setting", arguments.a, arguments.b], rows, left=(0, 1, 2))
    else:
        print("The settings are the same.")
    print(f"\n{found}")
    low, high = found.interval
    if low <= 0 <= high:
        print("The interval includes 0, so neither run is shown to be better.")
    else:
        print(f"The better run is {'the second' if high < 0 else 'the first'}.")
    return 0


def _shown(value: Any) -> str:
    """As on a command line."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
