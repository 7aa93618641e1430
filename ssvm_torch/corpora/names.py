"""Gives each utterance a name that results can take: valid text, a safe path, and unique."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ssvm_torch.corpora.corpus import Corpus, Utterance
from ssvm_torch.corpora.reading import Reading
from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.formats.fields import numbered_apart

_NAMES = ("name", "speaker", "recording", "tier")


def with_usable_names(corpus: Corpus, reading: Reading) -> Corpus:
    """Two utterances of one name are a fault, and so are words that no file could hold."""
    kept: dict[str, Utterance] = {}
    for utterance in _escaped(corpus.utterances):
        name = "/".join(x for x in utterance.name.split("/") if x not in ("", ".", "..")) or "_"
        with reading.collecting():
            if other := kept.get(name):
                raise InputError(
                    f"{corpus.root}: two utterances are called {name}: {other.source} "
                    f"({other.split}) and {utterance.source} ({utterance.split})"
                )
            words = " ".join([utterance.text or "", *(utterance.labels or ())])
            if valid_text(words) != words:  # JSON can spell half of a surrogate pair
                raise InputError(f"{corpus.root}: the transcript of {name} is not valid Unicode")
            if name != utterance.name:
                utterance = dataclasses.replace(utterance, name=name)
            kept[name] = utterance
    unmatched = tuple(map(valid_text, corpus.unmatched))
    return dataclasses.replace(corpus, utterances=tuple(kept.values()), unmatched=unmatched)


def _escaped(utterances: Sequence[Utterance]) -> Sequence[Utterance]:
    """Escapes the names that come from file names which are not UTF-8. The paths stay as they are.

    If another file is really called `caf%E9`, it keeps that name, and the escaped one gets `~2`.
    """
    names = {getattr(u, field) for u in utterances for field in _NAMES} - {None}
    escapes: dict[str, str] = {}
    for name in sorted(x for x in names if valid_text(x) != x):
        escapes[name] = numbered_apart(valid_text(name), names, "~")
        names.add(escapes[name])
    if not escapes:
        return utterances

    def renamed(utterance: Utterance) -> Utterance:
        own = {field: getattr(utterance, field) for field in _NAMES}
        changes: dict[str, Any] = {field: escapes[x] for field, x in own.items() if x in escapes}
        return dataclasses.replace(utterance, **changes)

    return [renamed(u) for u in utterances]
