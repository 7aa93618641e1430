"""Blocks, pauses, cuts and joins, without any model."""

import itertools

import numpy as np
import pytest
import soundfile
import torch
from torch.testing import assert_close

from ssvm_torch.corpora import BUILT_IN
from ssvm_torch.features import LogMel, Mfcc, Waveform
from ssvm_torch.features.resampling import resample
from ssvm_torch.features.running import RunningFeatures
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.listening.activity import SHIFT, Detector, speech_in
from ssvm_torch.listening.cutting import pieces
from ssvm_torch.listening.joining import Transcript, middle, spoken_part
from ssvm_torch.listening.tape import Blocks


def in_pieces(samples, most):
    places = np.random.default_rng(most).integers(0, most + 1, 4 * len(samples) // most).cumsum()
    return samples.tensor_split(places[places < len(samples)].tolist())


def blocks_of(parts, rate):
    blocks = Blocks(rate, 16000, 2560)
    found = [y for x in parts for y in blocks.feed(x)]
    return torch.cat([*found, *blocks.feed(torch.zeros(0), last=True)])


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 22051])
def test_blocks_do_not_depend_on_the_pieces(rate):
    samples = torch.sin(torch.arange(2 * rate + 77) * 2000 / rate)
    whole = blocks_of([samples], rate)
    assert torch.equal(blocks_of(in_pieces(samples, 300), rate), whole)
    wanted = resample(samples, rate, 16000)
    assert abs(len(whole) - len(wanted)) <= 1
    assert_close(whole[:32000], wanted[:32000], atol=1e-5 if rate % 10 == 0 else 0.3, rtol=0)


@pytest.mark.parametrize("front_end", [Mfcc(), LogMel(sample_rate=8000), Waveform()], ids=repr)
@pytest.mark.parametrize("size", [90, 4000, 16123])
def test_running_features_end_as_those_of_the_whole(front_end, size):
    samples, running = torch.randn(size) / 10, RunningFeatures(front_end)
    for piece in in_pieces(samples, 900):
        running.add(piece, last=False)
    running.add(torch.zeros(0), last=True)
    if running.count:  # the mean has forgotten a little of the start
        assert_close(running.frames(0), front_end(samples), atol=0.1, rtol=0)
    assert running.count == round(size / front_end.hop)


def test_digital_silence_stays_out_of_the_running_mean():
    running, sound = RunningFeatures(Mfcc()), torch.randn(8000) / 10
    running.add(torch.cat([torch.zeros(16000), sound]), last=True)
    assert running.heard == pytest.approx(0.5, abs=0.02)
    assert running.frames(0)[:90, 0].abs().max() < 5


def speech():
    samples, rate = soundfile.read(BUILT_IN / "test/ru_0124.opus", dtype="float32")
    return resample(torch.from_numpy(samples), rate, 16000)


def test_the_detector_equals_its_makers_own_loop():
    threads = torch.get_num_threads()
    try:
        import silero_vad

        theirs = silero_vad.load_silero_vad(onnx=True).audio_forward(speech(), 16000)[0]
    finally:
        torch.set_num_threads(threads)
    detector = Detector()
    ours = np.concatenate([detector(x) for x in speech().split(2560)])
    assert ours[theirs > 0.86].all() and not ours[theirs < 0.19].any()
    assert 0.5 < ours.mean() < 1


@pytest.mark.parametrize("detects", [True, False])
def test_steady_sounds_are_no_speech(detects):
    hum = torch.sin(torch.arange(48000) * 2 * torch.pi * 50 / 16000) / 10
    for sound in (torch.zeros(48000), torch.randn(48000) / 30, hum):
        assert not speech_in(sound, 16000, detects).any()
    assert speech_in(speech(), 16000, detects).any()


@pytest.mark.parametrize("pause", [0.0, 0.5, 4.0])
def test_every_sound_belongs_to_one_piece(pause):
    burst = torch.randn(round(3.1 * 16000)) / 10
    samples = torch.cat([burst, torch.zeros(round(pause * 16000))] * 30)
    cut = list(pieces(samples, 16000, 16000, detects=False))
    for x in cut:
        assert torch.equal(x.samples, samples[round(x.start * 16000) :][: len(x.samples)])
        assert len(x.samples) < 30 * 16000
    assert all((x.high < np.inf) == (not pause) for x in cut[:-1])
    owned = 0
    for x, before in zip(cut, [None, *cut], strict=False):
        times = x.start + (torch.arange(len(x.samples), dtype=torch.float64) + 0.5) / 16000
        low = before.high if before and before.high < np.inf else 0
        owned += int(x.samples[(times > low) & (times < x.high)].count_nonzero())
    assert owned == samples.count_nonzero()
    assert pause < 1 or sum(len(x.samples) for x in cut) < 0.6 * len(samples)


@pytest.mark.parametrize("jitter", [-0.06, 0.0, 0.06])
def test_a_word_at_a_join_is_neither_lost_nor_doubled(jitter):
    words = [Interval(i * 0.4, (i + 1) * 0.4, f"w{i}") for i in range(20)]
    for cut in np.arange(3.8, 4.6, 0.02):
        transcript = Transcript(True, None)
        first = Transcription((), tuple(words[:15]), 6.0)
        transcript.add([x for x in transcript.new_words(first, 0) if middle(x) <= cut], first, 0)
        moved = (Interval(a - 2 + jitter, b - 2 + jitter, x) for a, b, x, _ in words[6:])
        second = Transcription((), (Interval(0, 0.3, "half"), *moved), 6.0)
        transcript.add(transcript.new_words(second, 2, cut - 1), second, 2)
        result = transcript.result(8.1)
        assert result.split() == [x.label for x in words]
        assert all(x.end <= y.start for x, y in itertools.pairwise(result.words))


def test_a_word_far_from_speech_becomes_silence():
    phones = tuple(Interval(i, i + 1.0, x) for i, x in enumerate(["a", "sil", "sil", "b"]))
    result = Transcription(phones, (Interval(0, 1, "A"), Interval(3, 4, "B")), 4.0)
    kept = spoken_part(result, np.arange(125) < 1 / SHIFT, "sil")
    assert (kept, kept.phones) == ("A", (Interval(0, 1, "a"), Interval(1, 4, "sil")))
