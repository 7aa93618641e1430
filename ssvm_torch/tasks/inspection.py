"""Describes a corpus, and finds every faulty file in it."""

import statistics
from collections import Counter
from typing import Any

from tqdm import tqdm

from ssvm_torch.corpora import SPLITS, Corpus, Reading, Utterance, default_cache, read_corpus
from ssvm_torch.errors import InputError, printable
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.tasks.inputs import PathLike, as_path


def inspect_corpus(
    corpus: Corpus | PathLike, *, lexicon: PathLike | None = None, allow_pipes: bool = False
) -> dict[str, Any]:
    """Describes a corpus and lists its faults, as `ssvm inspect` does. It reads all the audio.

    Args:
        corpus: The path of a corpus in any layout, or a `Corpus`. A path that holds none raises a
            `ValueError`.
        lexicon: A pronunciation dictionary, to list the words that it lacks. By default the
            corpus's own, if it has one.
        allow_pipes: Whether to run the shell commands in a Kaldi `wav.scp`.

    Returns:
        What `ssvm inspect --json` prints. The sizes are `utterances`, `speakers`, `hours`, and
        the `shortest`, `median` and `longest` seconds; `splits` has the same for each split.
        Besides, there are `layout`, `sample_rates`, `labels`, `label_durations`,
        `labels_not_in_train`, `words`, `vocabulary`, `unknown_words`, and `faults`, which has a
        message for each faulty file.

    Example:
        >>> import ssvm_torch as ssvm
        >>> summary = ssvm.inspect_corpus("my-corpus")
        >>> summary["utterances"], list(summary["splits"]), summary["faults"]
        (32, ['train', 'dev', 'test'], [])
    """
    faults: list[InputError] = []
    reading = Reading(faults, pipes=default_cache() if allow_pipes else None)
    if not isinstance(corpus, Corpus):
        corpus = read_corpus(as_path(corpus), reading)
    words = None
    if path := lexicon or corpus.lexicon:
        with reading.collecting():
            words = Lexicon(read_lexicon(as_path(path)))
    if corpus.language_model:
        with reading.collecting():
            read_arpa(corpus.language_model)
    _check(corpus, reading)
    messages = [printable(str(x)) for x in (*faults, *corpus.unmatched)]
    return _summarise(corpus, words) | {"faults": messages}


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
                read_audio(u.audio, u.source.span, u.source.channel)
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

    everything = list(corpus.utterances)
    durations: dict[str, list[float]] = {}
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
        "sample_rates": dict(Counter(str(round(u.rate)) for u in everything if u.width is None)),
        "labels": dict(labels.most_common()),
        "label_durations": {x: statistics.fmean(durations[x]) for x in sorted(durations)},
        "labels_not_in_train": sorted(labels.keys() - trained) if trained else [],
        "words": len(words),
        "vocabulary": len({x.written.casefold() for x in words}),
        "unknown_words": dict(unknown.most_common()) if lexicon else None,
    }
