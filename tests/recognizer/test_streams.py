"""Long recordings and live streams, on the corpus of tones and on real speech."""

import itertools
import json
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import speech
import torch
import webvtt

import ssvm_torch as ssvm
from ssvm_torch.corpora import BUILT_IN
from ssvm_torch.errors import InputError
from ssvm_torch.features.resampling import resample
from ssvm_torch.recognizer.following import ByFrames, ByWindows
from ssvm_torch.spaces.edits import edit_distance

RUSSIAN = BUILT_IN / "test/ru_0124.opus"


def talk(utterances, pause=1.0, words=4):
    """The samples, and each utterance's words."""
    random = np.random.default_rng(5)
    texts = [random.choice(list(speech.WORDS), words).tolist() for _ in range(utterances)]
    parts = []
    for text in texts:
        phones = ["sil", *" ".join(speech.WORDS[x] for x in text).split(), "sil"]
        parts += [speech.say(phones, random)[0], 0.01 * random.standard_normal(int(pause * 16000))]
    return np.concatenate(parts).astype(np.float32), texts


def errors(result, texts):
    return edit_distance([x for text in texts for x in text], result.split())


def streamed(model, samples, size, rate=16000):
    stream = model.stream(rate)
    updates = [stream.feed(samples[i : i + size]) for i in range(0, len(samples), size)]
    return updates, stream.finish()


@pytest.fixture(scope="module")
def english():
    return ssvm.load("english")


@pytest.fixture(params=["word_run", "network_run", "ctc_run"])
def model(request):
    return ssvm.load(request.getfixturevalue(request.param))


@pytest.mark.parametrize("pause", [0, 0.5])
def test_a_long_recording_has_the_words_of_its_utterances(model, pause):
    samples, texts = talk(60, pause)
    result = model.transcribe(samples, 16000)
    assert result.duration == len(samples) / 16000 > 60
    assert errors(result, texts) <= errors(model.nbest(samples, 1, 16000)[0], texts) + 5
    assert all(x.end <= y.start for x, y in itertools.pairwise(result.words))
    if model.kind == "words":
        times = [0, *(x.end for x in result.phones)]
        assert [x.start for x in result.phones] == times[:-1] and times[-1] == result.duration


def test_a_long_recording_is_not_held_in_memory(word_run, tmp_path):
    model = ssvm.load(word_run)
    model.set_adaptation({"_target_": "ssvm_torch.adaptation.ConstrainedMllr", "max_frames": 500})
    soundfile.write(tmp_path / "long.flac", np.tile(talk(10, 3)[0], 12), 16000)
    ssvm.decode_files(model, RUSSIAN)
    tracemalloc.start()
    (decoded,) = ssvm.decode_files(model, tmp_path / "long.flac")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(decoded.results[0].words) > 400
    assert peak < decoded.results[0].duration * 16000 * 4 / 4


def test_a_phone_model_takes_long_recordings_and_streams(phone_run):
    model, (samples, texts) = ssvm.load(phone_run), talk(60, 0)
    said = model.tokens(" ".join(speech.WORDS[x] for text in texts for x in text).split())
    for result in (model.transcribe(samples, 16000), streamed(model, samples, 10**5)[1]):
        heard = model.tokens([x for x in result.split() if x != "sil"])
        assert result.words is None and edit_distance(said, heard) < 0.1 * len(said)


def test_a_stream_settles_its_words_whatever_the_pieces(model):
    samples, texts = talk(8)
    updates, result = streamed(model, samples, 1000)
    settled = [x for update in updates for x in update.final]
    assert list(result.words[: len(settled)]) == settled and len(settled) >= len(result.words) - 4
    assert errors(result, texts) <= errors(model.transcribe(samples, 16000), texts) + 3
    assert sum(len(x.ends) for x in updates) == 8 and any(x.partial for x in updates)
    for size in (37, len(samples)):
        other = streamed(model, samples, size)[1]
        assert (other.words, other.phones) == (result.words, result.phones)


def test_words_settle_before_their_utterance_ends(word_run):
    samples, texts = talk(1, words=60)
    updates, result = streamed(model := ssvm.load(word_run), samples, 1600)
    delays = [(i + 1) / 10 - x.end for i, update in enumerate(updates) for x in update.final]
    assert np.median(delays) < 1
    assert errors(result, texts) <= errors(model.transcribe(samples), texts) + 2


@pytest.mark.parametrize("rate", [8000, 44100])
def test_a_stream_takes_any_rate_and_form(word_run, rate):
    model, (samples, texts) = ssvm.load(word_run), talk(3)
    other = (resample(torch.from_numpy(samples), 16000, rate) * 32767).short().numpy()
    result = streamed(model, other, 999, rate)[1]
    assert result.duration == len(other) / rate and len(result.words) > 6
    assert rate == 8000 or errors(result, texts) <= 2  # a narrow band changes every feature
    assert streamed(model, other.tobytes(), 998, rate)[1].words == result.words
    assert streamed(model, np.stack([other, other], 1), 1001, rate)[1].words == result.words


@pytest.mark.parametrize("adaptation", ["ConstrainedMllr", "Mllr", "Vts"])
def test_a_stream_adapts_without_changing_its_model(word_run, adaptation):
    model, (samples, texts) = ssvm.load(word_run), talk(6)
    model.set_adaptation({"_target_": f"ssvm_torch.adaptation.{adaptation}"})
    before = {k: x.clone() for k, x in model.named_buffers()}
    stream = model.stream()
    stream.feed(samples)
    assert errors(stream.finish(), texts) <= 3
    assert type(stream._follower) is (ByWindows if adaptation == "Vts" else ByFrames)
    assert (stream._speaker.condition is None) == (adaptation == "Vts")
    torch.testing.assert_close(dict(model.named_buffers()), before, rtol=0, atol=0)


def test_a_new_voice_is_learnt_before_its_first_words_are_settled(word_run):
    model, (samples, _) = ssvm.load(word_run), talk(2)
    model.set_adaptation({"_target_": "ssvm_torch.adaptation.ConstrainedMllr"})
    stream = model.stream()
    updates = (stream.feed(samples[i : i + 800]) for i in range(0, len(samples), 800))
    first = next(x for x in updates if x.final)
    assert first.ends
    assert stream._speaker.condition is not None


def test_streams_in_threads_share_a_model(model):
    talks = [talk(n)[0] for n in (2, 3, 4, 5)]

    def words(samples):
        return streamed(model, samples, 800)[1].words

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(words, talks))
    assert [[x[:3] for x in y] for y in together] == [[x[:3] for x in words(y)] for y in talks]


def test_a_running_search_ends_as_one_of_the_whole(english):
    search, features = english.searcher, english.acoustic.read(RUSSIAN)[0][:600]
    emissions, live = search.emissions(english.acoustic, features), search.stream()
    for first in range(0, 600, 48):
        live.advance(emissions[first : first + 48], search.transitions, first + 48 >= 600)
    wanted = english._recognize(features, 6.0, None, "")[0].words
    found = live.heard(0).words
    assert [x.label for x in found] == [x.label for x in wanted] and len(found) > 5
    assert np.array([(*x[:2], x[3]) for x in found]) == pytest.approx(
        np.array([(*x[:2], x[3]) for x in wanted]), abs=2e-3
    )
    assert [x[:3] for x in live.heard(3).words] == [x[:3] for x in found if x.end > 3]


def test_bad_pieces_are_named(word_run):
    stream = ssvm.load(word_run).stream()
    for piece, message in [
        (b"abc", "3 bytes"),
        (np.full(5, np.nan), "NaN"),
        (np.zeros((2, 800)), r"\[N, channels\]"),
    ]:
        with pytest.raises(InputError, match=message):
            stream.feed(piece)
    assert stream.finish() == stream.finish() == ""
    with pytest.raises(InputError, match="is finished"):
        stream.feed(b"")
    with pytest.raises(ValueError, match="sample_rate must be"):
        ssvm.load(word_run).stream(0)


def test_the_english_model_finds_no_words_in_noise(english, real_data):
    for path in sorted(real_data.glob("noise/*.flac")):
        samples, rate = soundfile.read(path, dtype="float32")
        assert english.transcribe(path) == streamed(english, samples, 4000, rate)[1] == ""
    assert not any(x.word for x in english.lattice(path).links)


def test_words_are_kept_only_near_speech(english):
    samples, rate = soundfile.read(RUSSIAN, dtype="float32")
    noise = np.random.default_rng(0).standard_normal(20 * rate).astype(np.float32) / 30
    noise *= np.repeat(np.random.default_rng(1).random(100, np.float32), rate // 5)
    result = english.transcribe(np.concatenate([samples, noise]), rate)
    assert 1 < result.words[-1].start < len(samples) / rate + 0.5


def test_any_model_finds_no_words_in_a_steady_sound(model):
    assert not model.detect_speech  # tones are no speech to the detector
    for samples in (torch.zeros(32000), torch.randn(32000) / 10):
        assert model.transcribe(samples) == model.nbest(samples, 3)[0] == ""


def test_a_word_that_is_cut_off_costs_no_second_search(english, caplog):
    caplog.set_level("DEBUG", "ssvm_torch")
    features, search = english.acoustic.read(RUSSIAN)[0], english.searcher
    search = type(search)(**vars(search) | {"beam": 5.0})
    ends = range(300, 340, 3)
    emissions = [search.emissions(english.acoustic, features[:x]) for x in ends]
    shortfalls = [
        x / 100 - search.lattice(y).times[-1] for x, y in zip(ends, emissions, strict=True)
    ]
    assert max(shortfalls) > 0.02
    for end, x in zip(ends, emissions, strict=True):
        assert search.best_path(x, end / 100).phones[-1].end == end / 100
        whole = search.beam_search(english.language.decoder, x)  # as for a second pass
        assert whole.times[-1] == end / 100
    assert "lost every final state" not in caplog.text


def piped(run, *options, samples=None):
    raw = (talk(3)[0] * 32767).astype("<i2").tobytes() if samples is None else samples
    command = [sys.executable, "-m", "ssvm_torch", "decode", run, "-", *options]
    return subprocess.run(command, input=raw, capture_output=True, timeout=120)


def test_a_pipe_gives_each_format(word_run):
    done = {x: piped(word_run, "--format", x).stdout.decode() for x in ("text", "json", "vtt")}
    lines = done["text"].splitlines()
    assert len(lines) == 3 and errors(done["text"], talk(3)[1]) <= 2
    updates = list(map(json.loads, done["json"].splitlines()))
    assert [x["label"] for y in updates for x in y["final"]] == done["text"].split()
    assert [x.text for x in webvtt.from_string(done["vtt"])] == lines


def test_a_pipe_prints_before_its_end_and_keeps_the_last_words_on_ctrl_c(word_run):
    samples, texts = talk(3)
    command = [sys.executable, "-m", "ssvm_torch", "decode", word_run, "-", "--rate", "16000"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write((samples[:-15000] * 32767).astype("<i2").tobytes())
        process.stdin.flush()
        first = process.stdout.readline() + process.stdout.readline()
        process.send_signal(signal.SIGINT)
        rest = process.stdout.read()
        assert process.wait(60) == 130
    assert errors(first.decode(), texts[:2]) <= 2 and rest[-1:] in (b"", b"\n")


def test_a_pipe_refuses_a_file(word_run, command):
    done = piped(word_run, samples=b"RIFF" + bytes(100))
    assert done.returncode == 1 and b"stdin: holds a WAV file" in done.stderr
    for options, message in [
        (["-", "--nbest", "2"], "takes no other audio"),
        (["-", "--format", "slf"], "for a pipe, --format"),
        (["a.wav", "--rate", "8000"], "--rate is for raw audio"),
    ]:
        assert message in command("decode", word_run, *options, status=1).err
