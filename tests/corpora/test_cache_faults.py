"""A damaged entry of the cache is named and made again, and a full disk names its file."""

import errno
import resource
from contextlib import contextmanager

import pytest
import torch
from real_files import folder

from ssvm_torch.corpora import Reading, read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.corpora.mixing import join_strings
from ssvm_torch.errors import InputError
from ssvm_torch.features import Mfcc
from ssvm_torch.files import staged, write_text
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.results import write_textgrid


def features(root, cache):
    (shard,) = CachedFeatures(read_corpus(root).utterances, Mfcc(), None, cache).path.iterdir()
    return shard


def piped_audio(root, cache):
    (root / "wav.scp").write_text(f"a cat '{root}/a.wav' |\n")
    return read_corpus(root, Reading(pipes=cache)).utterances[0].audio


def mixed_audio(root, cache):
    return join_strings(read_corpus(root), 1, 0, cache).utterances[0].audio


def mixed_text(root, cache):
    return mixed_audio(root, cache).with_suffix(".txt")


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-2])


@pytest.fixture
def root(tmp_path):
    (tmp_path / "corpus").mkdir()
    return folder(tmp_path / "corpus", a_wav=None, a_txt="one")


@pytest.mark.parametrize("damage", [flip_a_bit, cut_short])
@pytest.mark.parametrize("make", [features, piped_audio, mixed_audio, mixed_text])
def test_damage_is_named_and_mended(root, tmp_path, caplog, make, damage):
    cache = tmp_path / "cache"
    path = make(root, cache)
    right = path.read_bytes()
    written = path.stat().st_ino
    assert make(root, cache).stat().st_ino == written and "damaged" not in caplog.text
    damage(path)
    assert make(root, cache).read_bytes() == right
    entry = path if make is features else cache / path.relative_to(cache).parts[0]
    assert f"{entry} in the cache is damaged" in caplog.text


def test_a_mixed_corpus_gets_a_lost_file_back_and_keeps_a_users_own(root, tmp_path):
    path = mixed_audio(root, tmp_path / "cache")
    right = path.read_bytes()
    path.unlink()
    path.with_name("notes").write_text("mine")
    assert mixed_audio(root, tmp_path / "cache").read_bytes() == right
    assert path.with_name("notes").read_text() == "mine"


def test_an_entry_without_a_checksum_is_not_trusted(root, tmp_path, caplog):
    path = piped_audio(root, tmp_path / "cache")
    right = path.read_bytes()
    path.with_suffix(".wav.crc").unlink()
    flip_a_bit(path)
    assert piped_audio(root, tmp_path / "cache").read_bytes() == right
    assert "damaged" not in caplog.text


def test_damage_during_a_run_is_named_and_then_mended(root, tmp_path):
    def opened():
        return CachedFeatures(read_corpus(root).utterances, Mfcc(), None, tmp_path / "cache")

    cached = opened()
    right = cached[0]
    flip_a_bit(next(cached.path.iterdir()))
    for message in ("is damaged", "has left the cache"):
        with pytest.raises(InputError, match=rf"\.shard: {message}; resume the run"):
            cached[0]
    assert torch.equal(opened()[0], right)


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def long_text(_root, cache):
    write_text(cache / "a.txt", "a" * 60000)


def long_textgrid(_root, cache):
    write_textgrid(cache / "a.TextGrid", 1, {"words": (Interval(0, 1, "a" * 60000),)})


@pytest.mark.parametrize("make", [features, piped_audio, mixed_audio, long_text, long_textgrid])
def test_a_full_disk_names_the_file(root, tmp_path, make):
    cache = tmp_path / "cache"
    Mfcc().read(root / "a.wav")  # imports, which may write byte code
    with pytest.raises((OSError, InputError)) as caught, files_of_at_most(50000):
        make(root, cache)
    message = str(InputError.of(caught.value))
    assert f"{cache}/" in message and message.endswith(": File too large")
    assert ".part" not in message and not list(cache.iterdir())


def test_an_error_within_a_staged_folder_names_the_final_place(tmp_path):
    with pytest.raises(OSError) as caught, staged(tmp_path / "model") as temporary:
        (temporary / "weights").write_bytes(b"")
    assert caught.value.errno == errno.ENOENT
    assert caught.value.filename == str(tmp_path / "model/weights")
