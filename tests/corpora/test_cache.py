"""The feature cache of a corpus that moves, grows or is interrupted, and `ssvm cache`."""

import dataclasses
import json
import os
import shutil
import time

import numpy as np
import pytest
import speech
import torch

from ssvm_torch.corpora import cache, list_cache, prune_cache, read_corpus, shards
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.corpora.integrity import is_intact, record_checksum
from ssvm_torch.errors import InputError
from ssvm_torch.features import Mfcc


def write(root, numbers):
    for i in numbers:
        speech.write_utterance(root / f"u{i:02}", np.random.default_rng(i))
    return root


@pytest.fixture
def extracted(monkeypatch):
    """The names of the recordings that are read."""
    names, read = [], cache.read_at_speeds

    def noting(front_end, source, speeds):
        names.append(source.path.stem)
        return read(front_end, source, speeds)

    monkeypatch.setattr(cache, "read_at_speeds", noting)
    return names


def opened(root, front_end=None):
    return CachedFeatures(
        read_corpus(root).utterances, front_end or Mfcc(), None, root.parent / "c"
    )


def assert_right(cached, root):
    for i, utterance in enumerate(read_corpus(root).utterances):
        torch.testing.assert_close(cached[i], Mfcc().read(utterance.source)[0], atol=1e-4, rtol=0)


def test_ten_recordings_added_to_a_copy_extract_ten(tmp_path, extracted):
    opened(write(tmp_path / "first", range(0, 24, 2)))
    grown = write(shutil.copytree(tmp_path / "first", tmp_path / "copy"), range(1, 21, 2))
    for path in list(grown.glob("u00.*")):
        path.rename(path.with_stem("renamed"))
    extracted.clear()
    assert_right(opened(grown), grown)
    assert sorted(extracted) == [f"u{i:02}" for i in range(1, 21, 2)]


def test_extraction_goes_on_where_it_was_stopped(tmp_path, extracted, monkeypatch):
    monkeypatch.setattr(shards, "MOST_ENTRIES", 3)
    root, read = write(tmp_path / "corpus", range(12)), cache.read_at_speeds

    def stopping(front_end, source, speeds):
        if source.path.stem == "u07":
            raise KeyboardInterrupt
        return read(front_end, source, speeds)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cache, "read_at_speeds", stopping)
        opened(root)
    extracted.clear()
    assert_right(opened(root), root)
    assert sorted(extracted) == [f"u{i:02}" for i in range(6, 12)]


def test_equal_recordings_are_stored_once_but_their_parts_and_speeds_apart(tmp_path):
    root = write(tmp_path / "corpus", [0])
    (one,) = read_corpus(root).utterances
    twin = one.source._replace(path=shutil.copy(one.audio, tmp_path / "twin.wav"))
    changes = [{}, {"source": twin}, {"speed": 1.1}, {"source": twin._replace(span=(0, 0.1))}]
    utterances = [dataclasses.replace(one, **x) for x in changes]
    cached = CachedFeatures(utterances, Mfcc(), None, tmp_path / "c")
    whole, same, fast, part = cached.lengths
    assert whole == same > fast > part == 10
    assert list_cache(tmp_path / "c")[0].size < (whole + fast + part + 1) * 39 * 4


def test_a_front_end_that_reads_by_name_is_cached_by_name(tmp_path):
    class Named(Mfcc):
        def read(self, source, speed=1.0):
            return torch.full((1, 39), float(len(source.path.stem))), 0.01

    root = write(tmp_path / "corpus", [0])
    shutil.copy(root / "u00.wav", root / "u00-again.wav")
    cached = opened(root, Named())
    assert {cached[i][0, 0].item() for i in range(2)} == {3, 9}


def test_what_will_not_fit_is_refused_before_any_work(tmp_path, extracted, monkeypatch):
    root, usage = write(tmp_path / "corpus", range(3)), shutil.disk_usage(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
        with pytest.raises(InputError, match=r"need .* GB more, but only 1e-06 GB are free"):
            opened(root)
        assert not extracted and not (tmp_path / "c").exists()
    opened(root)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0))
    assert_right(opened(root), root)


def age(folder, days):
    then = time.time() - days * 86_400
    for path in folder.rglob("*"):
        os.utime(path, (then, then))


def test_the_command_removes_only_what_is_ours_and_unused(tmp_path, command, extracted):
    folder = tmp_path / "c"
    kept, dropped = write(tmp_path / "kept", [0]), write(tmp_path / "dropped", [1])
    for root in (kept, dropped):
        opened(root)
    opened(dropped, Mfcc(deltas=0))
    used, unused, old = (folder / f"{'a' * 32}.{x}" for x in ("evidence", "letters", "features"))
    for path in (used, unused, old):
        path.write_bytes(b"x" * 1000)
        record_checksum(path)
    (folder / "mine.wav").write_text("a user's own")
    age(folder, 40)
    opened(kept)
    assert is_intact(used)
    listed = command("cache", folder).out
    assert "an earlier release's features" in listed and "mine.wav" not in listed
    before = sum(x.size for x in list_cache(folder))
    report = json.loads(command("cache", folder, "--remove-unused", "30", "--json").out)
    assert [x["kind"] for x in report["entries"]] == ["features", "a first pass's output"]
    assert report["freed"] == before - sum(x["size"] for x in report["entries"])
    extracted.clear()
    opened(kept), opened(dropped)
    assert extracted == ["u01"]
    prune_cache(0, folder)
    assert [x.name for x in folder.iterdir()] == ["mine.wav"]


def test_bad_arguments_of_the_command_are_named(tmp_path, command):
    (tmp_path / "file").touch()
    assert "file: is not a folder" in command("cache", tmp_path / "file", status=1).err
    for days in ("-1", "nan"):
        said = command("cache", tmp_path, "--remove-unused", days, status=1).err
        assert "days must be at least 0" in said
