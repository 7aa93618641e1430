"""The change in error from one system to another, with a paired bootstrap interval.

Both systems' errors are summed over the same resampled utterances (Bisani and Ney 2004), so
that what makes an utterance hard for both cancels out.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.evaluation import paired_change, reference_checksum
from ssvm_torch.tasks import runs
from ssvm_torch.tasks.evaluation import Evaluation
from ssvm_torch.tasks.inputs import PathLike, as_path

_NO_SETTINGS = ("run_dir", "resume")  # they have no bearing on the result


@dataclass(frozen=True)
class Comparison:
    """What `compare` has found. Printing it gives both error rates, the change and its interval.

    Attributes:
        metric: "wer" or "per".
        split: The one that was compared.
        utterances: How many it has.
        rates: The error rates of A and of B, in percent.
        change: From A's errors to B's, in percent of A's. From a rate of 20 to one of 15 is -25,
            so negative means that B is better. It is infinite if only B makes errors.
        interval: The central 95% of the change, over 2,000 resamplings of the utterances. If it
            includes 0, the difference may be chance. It does not cover other speakers or seeds.
        settings: A's and B's value of each setting in which two runs differ, under its key, such
            as "solver.lr". None stands for null or absent. With a report, it is empty.

    Example:
        >>> import ssvm_torch as ssvm
        >>> same = ssvm.compare("runs/phones", "runs/phones")
        >>> print(same)
        PER ...% to ...%: a change of +0.0% (95% interval +0.0 to +0.0) on 4 utterances (test)
        >>> same.settings
        {}
    """

    metric: str
    split: str
    utterances: int
    rates: tuple[float, float]
    change: float
    interval: tuple[float, float]
    settings: dict[str, tuple[Any, Any]]

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"{self.metric.upper()} {self.rates[0]:.2f}% to {self.rates[1]:.2f}%: a change of "
            f"{self.change:+.1f}% (95% interval {low:+.1f} to {high:+.1f}) "
            f"on {self.utterances} utterances ({self.split})"
        )


class _System(NamedTuple):
    """A run or a report. Only a run has `settings` and `label_hashes`."""

    name: str
    metric: str
    splits: dict[str, dict[str, runs.Counts]]
    settings: dict[str, Any] | None
    label_hashes: dict[str, str]


def compare(
    a: Evaluation | PathLike,
    b: Evaluation | PathLike,
    split: str | None = None,
) -> Comparison:
    """Finds the change in error from one run to another, as `ssvm compare` does.

    Nothing is decoded: a run keeps each utterance's errors. Both must have been scored on the same
    utterances, against the same references, and both in words or both in phones. Otherwise it
    raises a `ValueError` that says what differs.

    Args:
        a: The one to measure from: a run's folder, a run from `train`, or a report of `evaluate`.
        b: The other, likewise.
        split: "dev" or "test". By default test if both have it, and otherwise the one they share.

    Returns:
        Both error rates, the relative change with its paired 95% interval, and the settings that
        differ.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/phones")
        >>> _ = model.insertion_penalty.fill_(1000)  # so that it leaves most phones out
        >>> worse = ssvm.compare("runs/phones", ssvm.evaluate(model, "my-corpus"))
        >>> worse.change > 0, worse.interval[0] > 0
        (True, True)
    """
    first = _system(a, "A")
    second = _system(b, "B")
    if first.metric != second.metric:
        raise InputError(
            f"{first.name} has a {first.metric.upper()} and {second.name} a "
            f"{second.metric.upper()}; errors in words and in phones cannot be compared"
        )
    split = _shared_split(first, second, split)
    _check_same_utterances(first, second, split)
    _check_same_references(first, second, split)
    before, after = (
        {name: x.errors for name, x in system.splits[split].items()} for system in (first, second)
    )
    tokens = max(sum(x.tokens for x in first.splits[split].values()), 1)
    change, low, high = paired_change(before, after)
    settings = {}
    if first.settings is not None and second.settings is not None:
        settings = dict(_differences(first.settings, second.settings))
    return Comparison(
        metric=first.metric,
        split=split,
        utterances=len(before),
        rates=(100 * sum(before.values()) / tokens, 100 * sum(after.values()) / tokens),
        change=change,
        interval=(low, high),
        settings={key: x for key, x in settings.items() if key not in _NO_SETTINGS},
    )


def _system(given: Evaluation | PathLike, letter: str) -> _System:
    if isinstance(given, Evaluation):
        counts = {
            x.id: runs.Counts(x.errors, x.tokens, reference_checksum(x.reference))
            for x in given.utterances
        }
        return _System(f"report {letter}", given.metric, {given.split: counts}, None, {})
    if not isinstance(given, (str, os.PathLike)):
        kind = type(given).__name__
        raise TypeError(f"compare takes runs, their folders, or reports of evaluate, not {kind}")
    run = as_path(given)
    if not (splits := runs.read_counts(run)):
        raise InputError(f"{run}: the run has neither a dev set nor a test set")
    return _System(
        str(run),
        runs.read_metric(run),
        splits,
        runs.read_settings(run),
        runs.read_label_hashes(run),
    )


def _shared_split(first: _System, second: _System, wanted: str | None) -> str:
    shared = first.splits.keys() & second.splits.keys()
    if wanted in shared:
        return str(wanted)
    if wanted is None and shared:
        return "test" if "test" in shared else shared.pop()
    held = ", and ".join(f"{x.name} on {' and '.join(x.splits)}" for x in (first, second))
    problem = "no split has the errors of both" if wanted is None else f"cannot compare {wanted!r}"
    raise InputError(f"{problem}. The scores are: {held}")


def _check_same_utterances(first: _System, second: _System, split: str) -> None:
    for one, other in (first, second), (second, first):
        if extra := sorted(one.splits[split].keys() - other.splits[split].keys()):
            raise InputError(
                f"{first.name} and {second.name} were scored on different utterances: "
                f"{other.name} lacks {len(extra)} of the {len(one.splits[split])} in the {split} "
                f"set of {one.name}, such as {extra[0]}. Evaluate both models on one corpus, and "
                "give ssvm.compare the two reports"
            )


def _check_same_references(first: _System, second: _System, split: str) -> None:
    def differs(name: str) -> bool:
        one = first.splits[split][name]
        other = second.splits[split][name]
        if one.tokens != other.tokens:
            return True
        if one.checksum is not None and other.checksum is not None:
            return one.checksum != other.checksum
        hashes = {first.label_hashes.get(name), second.label_hashes.get(name)}
        return len(hashes - {None}) > 1

    if changed := sorted(filter(differs, first.splits[split])):
        raise InputError(
            f"{first.name} and {second.name} were scored against different references, in "
            f"{len(changed)} of {len(first.splits[split])} utterances, such as {changed[0]}. Their "
            "transcripts differ, or the way in which they fold phones or split words"
        )


def _differences(a: Any, b: Any, key: str = "") -> Iterator[tuple[str, tuple[Any, Any]]]:
    """Where two trees of settings differ. A mapping against null differs in each of its keys."""
    if (a or b) and all(x is None or isinstance(x, dict) for x in (a, b)):
        a = a or {}
        b = b or {}
        for name in a | b:
            yield from _differences(a.get(name), b.get(name), f"{key}.{name}" if key else name)
    elif a != b:
        yield key, (a, b)
