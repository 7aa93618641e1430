"""What a finished run's folder says about its errors and its settings."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from ssvm_torch.errors import InputError
from ssvm_torch.formats.text import read_text
from ssvm_torch.recognizer.evaluation import edits_in


class Counts(NamedTuple):
    """One utterance's. Older runs have no `checksum` of the reference as it was scored."""

    errors: int
    tokens: int
    checksum: int | None


def read_counts(run: Path) -> dict[str, dict[str, Counts]]:
    """For each of the run's held-out splits, the counts of each utterance."""
    if not run.exists():
        raise InputError(f"{run}: no such run")
    if not (run / "metrics.json").is_file():
        raise InputError(
            f"{run}: not the folder of a finished run: it has no metrics.json. To compare two "
            "models, give ssvm.compare their reports from ssvm.evaluate"
        )
    with _reading(run / "errors.json") as text:
        return {
            split: {
                name: Counts(int(edits_in(x)), int(x["tokens"]), x.get("checksum"))
                for name, x in utterances.items()
            }
            for split, utterances in json.loads(text).items()
            if split in ("dev", "test") and utterances
        }


def read_metric(run: Path) -> str:
    """That of its main error rate: wer or per."""
    with _reading(run / "metrics.json") as text:
        return "wer" if json.loads(text).keys() & {"dev/wer", "test/wer"} else "per"


def read_settings(run: Path) -> dict[str, Any]:
    with _reading(run / "config.yaml") as text:
        return dict(yaml.safe_load(text).items())


def read_label_hashes(run: Path) -> dict[str, str]:
    """A hash of each utterance's labels and text as they were read. The oldest runs have none."""
    if not (run / "corpus.json").is_file():
        return {}
    with _reading(run / "corpus.json") as text:
        return {name: x["labels"] for name, x in json.loads(text)["utterances"].items()}


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[str]:
    text = read_text(path)
    try:
        yield text
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, yaml.YAMLError):
        raise InputError(f"{path}: is damaged") from None
