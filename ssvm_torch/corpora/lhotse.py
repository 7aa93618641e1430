"""Lhotse's manifests: recordings with their supervisions, or cuts, as JSON Lines."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ssvm_torch.corpora.corpus import Corpus, Utterance
from ssvm_torch.corpora.reading import Reading, locate, read_utterance, split_named
from ssvm_torch.errors import InputError
from ssvm_torch.formats.audio import audio_size
from ssvm_torch.formats.text import read_text


def find_lhotse(root: Path) -> dict[Path, str]:
    """The manifests of supervisions, or without any those of cuts, with their texts."""
    paths = [root] if root.is_file() else sorted(root.glob("[!.]*.jsonl*"))
    for kind, key in ("supervisions", '"recording_id"'), ("cuts", '"supervisions"'):
        named = [x for x in paths if re.search(rf"{kind}.*\.jsonl(\.gz)?$", x.name)]
        if found := {x: text for x in named if key in (text := read_text(x))}:
            return found
    return {}


def read_lhotse(root: Path, manifests: dict[Path, str], reading: Reading) -> Corpus:
    utterances = []
    unmatched = []
    seen = set()
    for path, manifest in manifests.items():
        split = split_named(path.name, loosely=True) or "train"
        recordings = _recordings_beside(path, reading) if "supervisions" in path.name else {}
        unused = set(recordings)
        for line, text in _lines(manifest):
            with _entry(reading, path, line):
                if _is_cut(row := json.loads(text)):
                    for utterance in _of_cut(path, split, row, reading):
                        # A supervision that reaches into several windows is in each of their cuts.
                        if utterance not in seen:
                            seen.add(utterance)
                            utterances.append(utterance)
                elif (name := row["recording_id"]) not in recordings:
                    raise InputError(f"the recording {name} is not listed")
                else:
                    unused.discard(name)
                    utterances.append(_turn(path, split, recordings[name], row, 0))
        unmatched += [f"{path}: has no supervision of the recording {x}" for x in sorted(unused)]
    return Corpus(root, tuple(utterances), layout="Lhotse", unmatched=tuple(unmatched))


def _is_cut(row: Any) -> bool:
    return "supervisions" in row or "tracks" in row or row.get("type") == "PaddingCut"


def _of_cut(path: Path, split: str, cut: Any, reading: Reading) -> list[Utterance]:
    if "tracks" in cut:
        reading.note(f"The tracks of a MixedCut are read unmixed, as in {path}", "tracks")
        return [y for x in cut["tracks"] for y in _of_cut(path, split, x["cut"], reading)]
    said = ({"channel": cut.get("channel", 0)} | x for x in cut.get("supervisions", ()))
    return [_turn(path, split, cut["recording"], x, cut["start"]) for x in said]


def _recordings_beside(supervisions: Path, reading: Reading) -> dict[str, Any]:
    path = supervisions.with_name(supervisions.name.replace("supervisions", "recordings"))
    recordings = {}
    for line, text in _lines(read_text(path)):
        with _entry(reading, path, line):
            row = json.loads(text)
            recordings[row["id"]] = row
    return recordings


def _lines(manifest: str) -> list[tuple[int, str]]:
    return [(i, x) for i, x in enumerate(manifest.split("\n"), 1) if x.strip()]


@contextmanager
def _entry(reading: Reading, path: Path, line: int) -> Iterator[None]:
    with reading.collecting(path, line):
        try:
            yield
        except InputError:
            raise
        except KeyError as key:
            raise InputError(f"the field {key} is missing") from None
        except (ValueError, TypeError, AttributeError, IndexError, OverflowError, RecursionError):
            raise InputError("is not an entry of a Lhotse manifest") from None


def _turn(path: Path, split: str, recording: Any, supervision: Any, offset: float) -> Utterance:
    named = supervision.get("channel", 0)
    channel, *others = named if isinstance(named, list) else [named]
    sources = [x for x in recording["sources"] if channel in x["channels"]]
    if not sources or sources[0]["type"] != "file":
        raise InputError(f"channel {channel} of {recording['id']} does not come from a file")
    if any(x.get("name") != "Resample" for x in recording.get("transforms") or ()):
        raise InputError(f"{recording['id']} is transformed, so its times are not the file's")
    file = locate(sources[0]["source"], path.parent, *path.absolute().parents[1:3], Path())
    start = round(offset + supervision["start"], 8)
    samples, rate = audio_size(file)
    whole = start <= 0 and supervision["duration"] >= samples / rate - 0.01
    speaker = None if supervision.get("speaker") is None else str(supervision["speaker"])
    span = None if whole else (start, start + supervision["duration"])
    given = {"span": span, "split": split, "speaker": speaker, "text": supervision.get("text")}
    held = sources[0]["channels"]
    own = None if set(others) & set(held) else held.index(channel)
    return read_utterance(str(supervision["id"]), file, channel=own, **given)
