"""Strings of words, and copies of a corpus in noise."""

import dataclasses
from collections import Counter

import numpy as np
import pytest
import soundfile

from ssvm_torch.corpora import read_corpus
from ssvm_torch.corpora.mixing import add_noise, join_strings, speech_power
from ssvm_torch.errors import InputError


def samples(utterance):
    return soundfile.read(utterance.audio)[0]


@pytest.fixture(scope="module")
def digits(spoken_digits):
    return read_corpus(spoken_digits).cut("test", 0.25).cut("dev", 0.25)


def test_spoken_digits_are_read_from_their_names(digits):
    two = next(u for u in digits.utterances if u.audio.name == "2_low_1.wav")
    assert (two.speaker, two.text) == ("low", "two")


def test_the_real_digits_are_read(real_data):
    utterances = read_corpus(real_data / "fsdd").utterances
    assert set(Counter((u.speaker, u.text) for u in utterances).values()) == {50}
    assert len(utterances) == 3000


def test_strings_use_each_recording_of_one_speaker(digits, tmp_path):
    strings = join_strings(digits, 5, 0, tmp_path)
    said, given = (
        Counter((u.split, u.speaker, x) for u in corpus.utterances for x in u.text.split())
        for corpus in (strings, digits)
    )
    assert said == {key: 5 * count for key, count in given.items()}
    assert {len(u.text.split()) for u in strings.utterances} == set(range(1, 8))
    by_name = {u.name: u for u in strings.utterances}
    assert {u.name: u for u in read_corpus(strings.root).utterances} == by_name
    again, other = (join_strings(digits, 5, seed, tmp_path / "again") for seed in (0, 1))
    assert np.array_equal(samples(again.utterances[-1]), samples(strings.utterances[-1]))
    assert [u.text for u in other.utterances] != [u.text for u in strings.utterances]
    assert join_strings(strings, 1, 0, tmp_path) is strings


def test_noise_has_its_ratio_and_is_held_out(digits, tmp_path):
    """Each noise is a tone whose pitch says which noise it is, and which stretch of it."""
    (folder := tmp_path / "noise").mkdir()
    pitches = {
        (i, x): 200 + 900 * i + 300 * j
        for i in range(4)
        for j, x in enumerate(["train", "dev", "test"])
    }
    for i in range(4):
        hertz = np.repeat([x for key, x in pitches.items() if key[0] == i], [8000, 3200, 4800])
        soundfile.write(
            folder / f"{i}.wav", 0.5 * np.sin(np.pi * hertz * np.arange(16000) / 8000), 16000
        )
    noisy, met = add_noise(digits, folder, [20, 5], 3, 0, tmp_path / "cache"), {}
    originals = {u.name.rpartition("/")[2]: u for u in digits.utterances}
    for u in noisy.utterances:
        *folders, condition, name = u.name.split("/")
        clean = samples(originals[name if condition == "clean" else name[:-2]])
        added = samples(u) - clean
        if condition == "clean":
            assert not added.any()
        elif folders != ["testc"]:
            ratio = 10 * np.log10(speech_power(clean, 8000) / np.square(added).mean())
            assert ratio == pytest.approx(float(condition.partition("SNR")[2]), abs=0.05)
            pitch = np.abs(np.fft.rfft(added, 8000)).argmax()
            met.setdefault(folders[0], set()).add(
                min(pitches, key=lambda x: abs(pitches[x] - pitch))
            )
    assert met == {
        "train": {(0, "train"), (2, "train")},
        "dev": {(0, "dev"), (2, "dev")},
        "testa": {(0, "test"), (2, "test")},
        "testb": {(1, "test"), (3, "test")},
    }
    assert len(noisy["test"]) == len(digits["test"]) * 10
    reread = read_corpus(noisy.root).utterances
    assert {(u.name, u.split, u.text) for u in reread} == {
        (u.name, u.split, u.text) for u in noisy.utterances
    }


def test_phones_keep_their_times_in_noise(corpus, noises, tmp_path):
    clean = read_corpus(corpus)
    clean = dataclasses.replace(clean, utterances=tuple(clean["dev"]))
    reread = read_corpus(add_noise(clean, noises, [10], 1, 0, tmp_path).root)
    assert sorted(u.intervals for u in reread["dev"]) == sorted(u.intervals for u in clean["dev"])


def test_bad_noise_is_named(digits, tmp_path):
    with pytest.raises(InputError, match="at least two recordings"):
        add_noise(digits, tmp_path / "missing", [0], 1, 0, tmp_path)
    for name in "ab":
        soundfile.write(tmp_path / f"{name}.wav", np.zeros(100), 8000)
    with pytest.raises(InputError, match="a.wav: is silent"):
        add_noise(digits, tmp_path, [0], 1, 0, tmp_path / "cache")
