"""Subtitles of recognised words, as other parsers read them."""

import html
import itertools

import numpy as np
import pysubs2
import pytest
import webvtt

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.subtitles import to_srt, to_vtt
from ssvm_torch.tasks.captions import cues_of_words

AWKWARD = ["-->", "<i>", "a&b", "&amp;", "</b>", "1", "00:00:01,000", "{\\an8}", "<"]


def spoken(seed, labels=("a", "word", "lengthier", "incomprehensibilities")):
    random = np.random.default_rng(seed)
    pauses = random.choice([0, 0, 0, 0, 0, 0, 0.1, 0.4, 2], 200)
    ends = (pauses + 0.3).cumsum().round(2)
    return [Interval(round(x - 0.3, 2), x, str(random.choice(labels))) for x in ends.tolist()]


@pytest.mark.parametrize("seed", range(5))
def test_cues_are_short_and_hold_every_word(seed):
    words = spoken(seed)
    cues = cues_of_words(words, words[-1].end)
    assert " ".join(x.text for x in cues).split() == [x.label for x in words]
    for cue in cues:
        lines = cue.text.split("\n")
        assert len(lines) <= 2 and max(map(len, lines)) <= 42 and cue.end - cue.start <= 7
        own = [x for x in words if cue.start <= x.start < cue.end]
        assert all(y.start - x.end < 0.8 for x, y in itertools.pairwise(own))
    assert all(x.end <= y.start for x, y in itertools.pairwise(cues))
    assert cues[-1].end == words[-1].end


def test_a_full_cue_ends_at_its_pause():
    words = [
        Interval(i / 4 + 0.3 * (i > 9), (i + 1) / 4 + 0.3 * (i > 9), "word") for i in range(24)
    ]
    assert [len(x.text.split()) for x in cues_of_words(words, 9)] == [10, 14]


def test_a_word_longer_than_a_line_is_parted():
    cues = cues_of_words([Interval(0, 10, "語" * 200)], 10)
    assert "".join(x.text for x in cues).replace("\n", "") == "語" * 200
    assert all(len(y) <= 42 for x in cues for y in x.text.split("\n"))


def test_other_parsers_read_awkward_words_as_text():
    words = spoken(0, AWKWARD)
    cues = cues_of_words(words, 1000)
    srt, vtt = pysubs2.SSAFile.from_string(to_srt(cues), "srt"), webvtt.from_string(to_vtt(cues))
    assert [x.start for x in srt] == [round(1000 * x.start) for x in cues]
    assert [x.text.replace("\u2060", "").replace("\\N", "\n") for x in srt] == [
        x.text for x in cues
    ]
    assert [html.unescape(x.text).replace("\u2060", "") for x in vtt] == [x.text for x in cues]


def test_decode_writes_subtitles(command, word_run, phone_run, corpus, tmp_path):
    audio = next(corpus.glob("test/*/u0.wav"))
    text = command("decode", word_run, audio).out.split("\t")[1].strip()
    (cue,) = pysubs2.SSAFile.from_string(command("decode", word_run, audio, "--format=srt").out)
    command("decode", word_run, audio.parent, "--format=vtt", "--out", tmp_path)
    assert cue.text == webvtt.read(str(tmp_path / "u0.vtt"))[0].text == text
    assert "needs --out" in command("decode", word_run, audio.parent, "--format=vtt", status=1).err
    assert "model of words" in command("decode", phone_run, audio, "--format=srt", status=1).err
