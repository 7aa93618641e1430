"""Label files, directory layouts and the feature cache."""

import os
import shutil
import unicodedata

import numpy as np
import pytest
import soundfile
import speech
import torch

from ssvm_torch.corpora import BUILT_IN, SPLITS, read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.errors import InputError
from ssvm_torch.features import Mfcc
from ssvm_torch.formats.labels import read_labels

HTK = "0 2500000 é\n2500000 10000000 b\n"


def labels(tmp_path, content, name="x.lab"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labels(tmp_path / name, 16000, 16000)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.lab", HTK),
        ("x.lab", "0 2500000 é -31.5 word\n2500000 10000000 b -12.0"),
        ("x.lab", "separator ;\nnfields 1\n#\n0.25 125 é\n1.0 125 b\n"),
        ("x.lab", "0\t0,25\té\r\n\r\n0,25\t1,02\tb\r\n"),
        ("x.lab", "0 4000 é\n4000 16000 b\n"),
        ("x.PHN", "0 4000 é\n4000 16000 b\n"),
        ("x.lab", unicodedata.normalize("NFD", HTK)),
        *[("x.lab", HTK.encode(x)) for x in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")],
    ],
)
def test_every_form_of_label_file(tmp_path, name, content):
    names, tier = labels(tmp_path, content, name)
    assert names == ("é", "b")
    assert [x[:3] for x in tier] == [(0, 0.25, "é"), (0.25, 1, "b")]


@pytest.mark.parametrize("content", ["a\nb\n", "a b"])
def test_labels_without_times(tmp_path, content):
    assert labels(tmp_path, content) == (("a", "b"), None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 5000000 a\n4000000 9000000 b", "x.lab, line 2: 'b' starts at 0.4 s and overlaps"),
        ("0 5000000 a\n\n5000000 30000000 b", "x.lab, line 3: 'b' ends at 3 s, after the end"),
        ("5000000 1000000 a", "line 1: 'a' runs from 0.5 s to 0.1 s"),
        ("0 5000000 a\n5000000 b", "line 2: expected 'start end label'"),
        ("0 nan a", "line 1: expected"),
        ("#\n0.5 a", "line 2: expected 'end colour label'"),
        ("\n", "holds no labels"),
        (HTK.encode("latin-1"), "line 1: not UTF-8"),
    ],
)
def test_a_bad_label_file_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        labels(tmp_path, content)


def test_wav_and_lab_folders_are_split_by_utterance(tmp_path):
    random = np.random.default_rng(0)
    (tmp_path / "lab").mkdir()
    for i in range(20):
        speech.write_utterance(tmp_path / "wav" / f"u{i}", random, 1)
        shutil.move(tmp_path / "wav" / f"u{i}.lab", tmp_path / "lab")
    (tmp_path / "wav/._u0.wav").write_text("what macOS leaves behind")
    corpus = read_corpus(tmp_path).cut("test", 0.1).cut("dev", 0.1)
    assert [len(corpus[split]) for split in SPLITS] == [16, 2, 2]
    assert all(u.intervals and u.text and u.speaker is None for u in corpus.utterances)


def test_timit_is_split_by_speaker(real_data):
    corpus = (
        read_corpus(real_data / "timit_sample").cut("test", 0.1, ["dr7*", "dr8*"]).cut("dev", 0.2)
    )
    speakers = [{u.speaker for u in corpus[split]} for split in SPLITS]
    assert [len(x) for x in speakers] == [10, 2, 4]
    assert len(set.union(*speakers)) == 16
    first = corpus.utterances[0]
    assert first.text.startswith("She had")
    assert first.intervals[1][:3] == (7812 / 16000, 9507 / 16000, "sh")


def test_the_corpora_with_their_own_splits(real_data):
    assert [len(read_corpus(real_data / "arctic")[split]) for split in SPLITS] == [593, 100, 100]


def test_the_built_in_corpus():
    assert [len(read_corpus(BUILT_IN)[split]) for split in SPLITS] == [90, 10, 10]


def test_the_cache_is_reused_until_something_changes(tmp_path):
    speech.write_utterance(tmp_path / "corpus/u", np.random.default_rng(0))
    utterances, front_end = read_corpus(tmp_path / "corpus").utterances, Mfcc()

    def cached(settings="a"):
        return CachedFeatures(utterances, front_end, settings, tmp_path / "cache")

    first = cached()
    (shard,) = first.path.iterdir()
    written = shard.stat().st_ino
    assert torch.equal(first[0], front_end.read(utterances[0].audio)[0])
    assert [x.stat().st_ino for x in cached().path.iterdir()] == [written]
    assert cached("b").path != first.path
    os.truncate(shard, 1000)
    assert cached().lengths == first.lengths
    soundfile.write(utterances[0].audio, np.zeros(1600), 16000)
    assert cached().lengths == [10]
