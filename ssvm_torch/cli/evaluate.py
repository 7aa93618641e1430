"""`ssvm eval`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ssvm_torch.cli.models import load_model
from ssvm_torch.cli.tables import padded, print_json, print_table, width
from ssvm_torch.errors import printable
from ssvm_torch.tasks import Evaluation, evaluate

_COLUMNS = "wer", "cer", "per", "fer", "substitutions", "deletions", "insertions", "tokens"
_LINE = 100  # columns of the terminal, after which an alignment goes on below
_COMMONEST = 3  # errors shown for a speaker


def run(arguments: Namespace) -> int:
    report = evaluate(
        load_model(arguments), arguments.corpus, arguments.split, allow_pipes=arguments.allow_pipes
    )
    worst = _worst(report, arguments.worst) if arguments.worst else {}
    if arguments.json:
        print_json(report.metrics | worst)
        return 0
    if worst:
        _print_worst(worst, report.metric)
    columns = [x for x in _COLUMNS if x in report.metrics]
    parts = [*report.metrics["speakers"].items(), ("overall", report.metrics)]
    print_table(
        ["speaker", *columns], [[name, *(x.get(key, "-") for key in columns)] for name, x in parts]
    )
    print(f"\n{report}")
    return 0


def _worst(report: Evaluation, count: int) -> dict[str, list[dict[str, Any]]]:
    fields = "id", "speaker", "reference", "hypothesis", "errors", "tokens"
    utterances = [
        {key: getattr(x, key) for key in fields} | {"aligned": x.aligned()}
        for x in report.worst_utterances(count)
    ]
    speakers = []
    for name in report.worst_speakers(count):
        pairs = (pair for x in report.utterances if x.speaker == name for pair in x.aligned())
        errors = Counter((said, heard) for said, heard in pairs if said != heard)
        commonest = [[*pair, times] for pair, times in errors.most_common(_COMMONEST)]
        speakers.append(
            {"speaker": name, **report.metrics["speakers"][name], "commonest_errors": commonest}
        )
    return {"worst_utterances": utterances, "worst_speakers": speakers}


def _print_worst(worst: dict[str, list[dict[str, Any]]], metric: str) -> None:
    if not worst["worst_utterances"]:
        print("No utterance has an error.\n")
    for x in worst["worst_utterances"]:
        speaker = f" ({x['speaker']})" if x["speaker"] else ""
        print(printable(f"{x['id']}{speaker}: {x['errors']} wrong of {x['tokens']}"))
        print(*alignment_lines(x["aligned"]), sep="\n", end="\n\n")
    rows = [
        [x["speaker"], x[metric], ", ".join(_described(*y) for y in x["commonest_errors"])]
        for x in worst["worst_speakers"]
    ]
    if rows:
        print_table(["worst speakers", metric, "commonest errors"], rows, left=(0, 2))
        print()


def _described(said: str, heard: str, times: int) -> str:
    return f"{said or '*'} > {heard or '*'} ({times})"


def alignment_lines(pairs: list[tuple[str, str]]) -> Iterator[str]:
    """The reference above the hypothesis, with S, D or I below each error."""
    titles = ["  said ", "  heard", "       "]
    lines = titles
    for said, heard in pairs:
        cells = [printable(said) or "*", printable(heard) or "*", _mark(said, heard)]
        size = max(map(width, cells))
        if lines is not titles and width(lines[0]) + 1 + size > _LINE:
            yield from map(str.rstrip, lines)
            lines = titles
        lines = [f"{line} {padded(x, size)}" for line, x in zip(lines, cells, strict=True)]
    yield from map(str.rstrip, lines)


def _mark(said: str, heard: str) -> str:
    if said == heard:
        return ""
    if said and heard:
        return "S"
    return "D" if said else "I"
