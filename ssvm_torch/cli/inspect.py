"""`ssvm inspect`."""

import textwrap
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from ssvm_torch.cli import report
from ssvm_torch.cli.tables import print_json, print_table
from ssvm_torch.errors import InputError, printable
from ssvm_torch.tasks import inspect_corpus


def run(arguments: Namespace) -> int:
    summary = inspect_corpus(
        arguments.corpus, lexicon=arguments.lexicon, allow_pipes=arguments.allow_pipes
    )
    if arguments.json:
        print_json(summary)
    else:
        _show(summary)
        for fault in summary["faults"]:
            report(InputError(fault))
    return 1 if summary["faults"] else 0


def _show(summary: Mapping[str, Any]) -> None:
    def line(title: str, items: list[str], most: int = 200) -> None:
        if items:
            shown = items if len(items) <= most else [*items[:most], "..."]
            text = printable(f"{title}: {', '.join(shown)}")
            print(textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False))

    columns = ["utterances", "speakers", "hours", "shortest", "median", "longest"]
    parts = [*summary["splits"].items(), ("all", summary)]
    titles = [*columns[:3], *(f"{x} (s)" for x in columns[3:])]
    print_table([summary["layout"], *titles], [[name, *map(x.get, columns)] for name, x in parts])
    print()
    line("Sample rates", [f"{rate} Hz ({n})" for rate, n in summary["sample_rates"].items()])
    means = {x: f"/{1000 * seconds:.0f}" for x, seconds in summary["label_durations"].items()}
    labels = [f"{x}:{n}{means.get(x, '')}" for x, n in summary["labels"].items()]
    line(f"{len(labels)} labels ({'name:count/mean ms' if means else 'name:count'})", labels)
    line("Labels that train lacks", summary["labels_not_in_train"])
    if summary["words"]:
        print(f"Words: {summary['words']}, of which {summary['vocabulary']} differ")
        unknown = [f"{x}:{n}" for x, n in (summary["unknown_words"] or {}).items()]
        given = summary["unknown_words"] is not None
        line("Unknown words", unknown or ["none" if given else "give --lexicon to list them"], 50)
    print(f"Faults: {len(summary['faults']) or 'none'}", flush=True)
