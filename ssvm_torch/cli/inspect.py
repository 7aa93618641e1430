"""`ssvm inspect`."""

import json
import statistics
import textwrap
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from ssvm_torch.cli import report
from ssvm_torch.cli.tables import print_table
from ssvm_torch.corpora import SPLITS, Corpus, Reading, Utterance, default_cache, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.language.lexicon import Lexicon


def run(arguments: Namespace) -> int:
    faults: list[InputError] = []
    reading = Reading(faults, pipes=default_cache() if arguments.allow_pipes else None)
    corpus, lexicon = read_corpus(arguments.corpus, reading), None
    if path := arguments.lexicon or corpus.lexicon:
        with reading.collecting():
            lexicon = Lexicon(read_lexicon(path))
    if corpus.language_model:
        with reading.collecting():
            read_arpa(corpus.language_model)
    _check(corpus, reading)
    faults += map(InputError, corpus.unmatched)
    summary = _summarise(corpus, lexicon) | {"faults": list(map(str, faults))}
    if arguments.json:
        print(json.dumps(summary, ensure_ascii=False))
    else:
        _show(summary)
        for fault in faults:
            report(fault)
    return 1 if faults else 0


def _check(corpus: Corpus, reading: Reading) -> None:
    """Decodes all audio, and names each utterance that lacks what most others have."""
    utterances = corpus.utterances
    usual = [
        (field, name)
        for field, name in (
            ("labels", "labels"),
            ("intervals", "label times"),
            ("text", "transcript"),
        )
        if 2 * sum(getattr(u, field) is not None for u in utterances) >= len(utterances)
    ]
    widths = Counter(u.width for u in utterances)
    for u in tqdm(utterances, "Reading", leave=False, disable=None):
        with reading.collecting():
            if u.width != (width := widths.most_common(1)[0][0]):
                raise InputError(f"{u.source}: has {u.width} features a frame, and others {width}")
            if u.width is None:
                read_audio(u.audio, u.source.span)
            if not u.duration:
                raise InputError(f"{u.source}: is empty")
            for field, name in usual:
                if getattr(u, field) is None:
                    raise InputError(f"{u.source}: has no {name}")
            if u.text is None and u.labels is None:
                raise InputError(f"{u.source}: has no transcript")


def _summarise(corpus: Corpus, lexicon: Lexicon | None) -> dict[str, Any]:
    def sizes(utterances: list[Utterance]) -> dict[str, Any]:
        seconds = [u.duration for u in utterances] or [0.0]
        return {
            "utterances": len(utterances),
            "speakers": len({u.speaker for u in utterances} - {None}),
            "hours": sum(seconds) / 3600,
            "shortest": min(seconds),
            "median": statistics.median(seconds),
            "longest": max(seconds),
        }

    everything, durations = list(corpus.utterances), dict[str, list[float]]()
    labels = Counter(x for u in everything for x in u.labels or ())
    for x in (x for u in everything for x in u.intervals or ()):
        durations.setdefault(x.label, []).append(x.end - x.start)
    splitter = lexicon or Lexicon({})
    words = [word for u in everything for word in splitter.split(u.text or "")]
    unknown = Counter(x.written.casefold() for x in words if lexicon and x.entry is None)
    trained = {x for u in corpus["train"] for x in u.labels or ()}
    return sizes(everything) | {
        "layout": corpus.layout,
        "splits": {split: sizes(corpus[split]) for split in SPLITS if corpus[split]},
        "sample_rates": dict(Counter(round(u.rate) for u in everything if u.width is None)),
        "labels": dict(labels.most_common()),
        "label_durations": {x: statistics.fmean(durations[x]) for x in sorted(durations)},
        "labels_not_in_train": sorted(labels.keys() - trained) if trained else [],
        "words": len(words),
        "vocabulary": len({x.written.casefold() for x in words}),
        "unknown_words": dict(unknown.most_common()) if lexicon else None,
    }


def _show(summary: Mapping[str, Any]) -> None:
    def line(title: str, items: list[str], most: int = 200) -> None:
        if items:
            text = f"{title}: {', '.join(items[:most])}{', ...' * (len(items) > most)}"
            print(textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False))

    columns = ["utterances", "speakers", "hours", "shortest", "median", "longest"]
    parts = [*summary["splits"].items(), ("all", summary)]
    titles = [*columns[:3], *(f"{x} (s)" for x in columns[3:])]
    print_table([summary["layout"], *titles], [[name, *map(x.get, columns)] for name, x in parts])
    print()
    line("Sample rates", [f"{rate} Hz ({n})" for rate, n in summary["sample_rates"].items()])
    means = {x: f"/{1000 * seconds:.0f}" for x, seconds in summary["label_durations"].items()}
    labels = [f"{x}:{n}{means.get(x, '')}" for x, n in summary["labels"].items()]
    line(f"{len(labels)} labels (name:count{'/mean ms' * bool(means)})", labels)
    line("Labels that train lacks", summary["labels_not_in_train"])
    if summary["words"]:
        print(f"Words: {summary['words']}, of which {summary['vocabulary']} differ")
        unknown = [f"{x}:{n}" for x, n in (summary["unknown_words"] or {}).items()]
        given = summary["unknown_words"] is not None
        line("Unknown words", unknown or ["none" if given else "give --lexicon to list them"], 50)
    print(f"Faults: {len(summary['faults']) or 'none'}", flush=True)
