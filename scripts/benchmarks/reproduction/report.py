"""Tables of test errors, with the paper's figures and paired bootstrap intervals.

A row names a `run`, or `run/baseline` for the model that it started from. Its last column is
compared with those of the runs in `against`. `only`, in a row or a column, is a pattern for the
utterances. `paper` holds the paper's figures for the last columns. A column's `split` is test
unless it says dev. A `run` such as `a|b|c` is whichever of them has the fewest errors on dev, and
`{solver.C}` in a title is that setting of the row's run.
"""

import functools
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.evaluation import boundary_distances, paired_change

Spec = dict[str, Any]

_EDITS = ["substitutions", "deletions", "insertions"]
_MEASURES = {name: ([name], "tokens") for name in _EDITS}
_MEASURES |= {"errors": (_EDITS, "tokens"), "frames": (["wrong_frames"], "frames")}
_MEASURES |= {f"beyond {x}": ([f"beyond {x}"], "boundaries") for x in (10, 20, 40)}
_MEASURES["distance"] = ["distance"], "boundaries"


def to_markdown(spec: Spec, folder: Path) -> str:
    return "\n".join(_table(table, folder) for table in spec["tables"])


def verdict(low: float, high: float, paper: float) -> str:
    """Whether the paper's ordering of two systems holds, given our interval and its change."""
    if paper == 0:
        return "a tie there" + (" and here" if low <= 0 <= high else ", not here")
    if low <= 0 <= high:
        return "**not shown**"
    return "holds" if (high < 0) == (paper < 0) else "**reversed**"


def _table(table: Spec, folder: Path) -> str:
    rows, columns = table["rows"], table["columns"]
    head = ["", *(x["title"] for x in columns), "Against", "Change % (95%)"]
    head += ["In the paper", "Its ordering"] * any("paper" in row for row in rows)
    lines, by_run = [head, ["---"] * len(head)], {(x["run"], x.get("only")): x for x in rows}
    for row in rows:
        cells, cited = [_title(folder, row)], [f" [{x}]" for x in row.get("paper", [])]
        for column, figure in zip(columns, [""] * (len(columns) - len(cited)) + cited, strict=True):
            errors, total = np.sum([*_counts(folder, row, column).values()], 0)
            cells.append(f"{100 * errors / total:.1f}{figure}")
        others = [by_run[x, row.get("only")] for x in row.get("against", "").split()]
        for comparison in [_comparison(folder, row, x, columns[-1]) for x in others] or [[]]:
            lines.append((cells + comparison + [""] * 4)[: len(head)])
            cells = [""] * len(cells)
    return f"### {table['title']}\n\n" + "".join(f"| {' | '.join(x)} |\n" for x in lines)


def _chosen(folder: Path, row: Spec) -> tuple[Path, str]:
    """The row's run, and "baseline" if it is meant."""
    names, _, part = row["run"].partition("/")

    def on_dev(run: Path) -> int:
        return sum(x.get(key, 0) for x in _errors(run, part, "dev").values() for key in _EDITS)

    runs = [folder / x for x in names.split("|")]
    return min(runs, key=on_dev) if len(runs) > 1 else runs[0], part


def _setting(run: Path, key: str) -> Any:
    return OmegaConf.select(OmegaConf.load(run / "config.yaml"), key)


def _title(folder: Path, row: Spec) -> str:
    run = _chosen(folder, row)[0]
    return re.sub(r"\{([\w.]+)\}", lambda x: f"{_setting(run, x[1]):g}", row["title"])


def _comparison(folder: Path, row: Spec, other: Spec, column: Spec) -> list[str]:
    before, after = (
        {name: errors for name, (errors, _) in _counts(folder, x, column).items()}
        for x in (other, row)
    )
    change, low, high = paired_change(before, after)
    cells = [other.get("short", other["title"]), f"{change:+.1f} ({low:+.1f} to {high:+.1f})"]
    if "paper" in row and "paper" in other:
        theirs = 100 * (row["paper"][-1] / other["paper"][-1] - 1)
        cells += [f"{theirs:+.1f}", verdict(low, high, theirs)]
    return cells


def _counts(folder: Path, row: Spec, column: Spec) -> dict[str, tuple[float, int]]:
    """Each utterance's errors, and the total that they are among."""
    keys, total = _MEASURES[column.get("measure", "errors")]
    (run, part), split = _chosen(folder, row), column.get("split", "test")
    found = _boundaries(run) if total == "boundaries" else _errors(run, part, split)
    samples = {
        name: (sum(counts.get(key, 0) for key in keys), counts.get(total, 0))
        for name, counts in found.items()
        if all(re.search(x.get("only", ""), name, re.IGNORECASE) for x in (row, column))
    }
    if not any(pair[1] for pair in samples.values()):
        raise InputError(f"{run}: its {split} set has nothing for {column['title']!r}")
    return samples


@functools.cache
def _errors(run: Path, part: str = "", split: str = "test") -> dict[str, dict[str, int]]:
    return json.loads((run / "errors.json").read_text("utf-8"))[f"{part}/{split}".lstrip("/")]


@functools.cache
def _boundaries(run: Path) -> dict[str, dict[str, Any]]:
    """The distances are in units of 100 ms, so that their percentage is their mean in ms."""
    model, root = ssvm.load(run), _setting(run, "data.root")
    tested = (u for u in read_corpus(Path(root)).utterances if u.name in _errors(run))
    return {
        name: {"boundaries": len(off), "distance": off.sum() / 100}
        | {f"beyond {x}": int((off > x).sum()) for x in (10, 20, 40)}
        for name, off in ((u.name, np.array(boundary_distances(model, u))) for u in tested)
    }
