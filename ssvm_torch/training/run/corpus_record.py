"""What a run's corpus held when it began, so that it is not resumed on another.

The record holds hashes of contents, and no paths or times, so a copy counts as the same corpus.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from ssvm_torch.corpora import Corpus
from ssvm_torch.corpora.cache import digest
from ssvm_torch.corpora.contents import content_hashes
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.training.settings import Settings

FILE = "corpus.json"
_NAMES_SHOWN = 3


@dataclass
class CorpusRecord:
    """`utterances` has the hashes of each one's parts, and `files` those of the other inputs."""

    utterances: dict[str, dict[str, str]]
    files: dict[str, str | None]

    @classmethod
    def of(cls, corpus: Corpus, settings: Settings) -> "CorpusRecord":
        contents = content_hashes([u.audio for u in corpus.utterances])
        utterances = {
            u.name: {
                "audio": digest([content, *u.source.part])[:16],
                "labels": digest([u.labels, u.intervals, u.text])[:16],
                "speaker": u.speaker or "",
                "split": u.split,
            }
            for u, content in zip(corpus.utterances, contents, strict=True)
        }
        paths = {
            "lexicon": settings.data.lexicon or corpus.lexicon,
            "language model": settings.data.language_model or corpus.language_model,
        }
        used = {} if settings.model.kind == "phones" else paths
        files = {k: content_hashes([Path(x)])[0] if x else None for k, x in used.items()}
        return cls(utterances, files)

    def write(self, folder: Path) -> None:
        write_text(folder / FILE, json.dumps(asdict(self)) + "\n")

    def check_against(self, folder: Path) -> None:
        """Raises if the run in `folder` began on another corpus. An older run has no record."""
        if not (path := folder / FILE).is_file():
            return
        try:
            changes = self._changes_since(CorpusRecord(**json.loads(path.read_bytes())))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise InputError(f"{path}: is damaged; delete it to resume unchecked") from None
        if changes:
            raise InputError(
                f"resume: the corpus has changed since the run began: {'; '.join(changes)}. "
                "Put it back as it was, or start a new run"
            )

    def _changes_since(self, old: "CorpusRecord") -> list[str]:
        now, then = self.utterances, old.utterances
        names = {
            "added": [x for x in now if x not in then],
            "removed": [x for x in then if x not in now],
        }
        for part in ("audio", "labels", "speaker", "split"):
            names[f"with changed {part}"] = [
                x for x in now if x in then and now[x][part] != then[x][part]
            ]
        changes = [_describe(change, found) for change, found in names.items() if found]
        if not changes and list(now) != list(then):
            changes.append("the utterances are in another order")
        return changes + [f"the {k} differs" for k, x in self.files.items() if x != old.files[k]]


def _describe(change: str, names: list[str]) -> str:
    shown = ", ".join(names[:_NAMES_SHOWN])
    if len(names) > _NAMES_SHOWN:
        shown += ", ..."
    return f"{len(names)} {'utterances' if len(names) > 1 else 'utterance'} {change} ({shown})"
