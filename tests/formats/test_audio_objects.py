"""A binary file object gives what the same bytes give on disk."""

import gzip
import io
import tempfile

import numpy as np
import pytest
import soundfile
from real_files import RATE, SOUND, Pipe, encode

from ssvm_torch.errors import InputError
from ssvm_torch.formats import containers
from ssvm_torch.formats.audio import audio_size, read_audio, read_audio_file


def assert_read_alike(path):
    right, rate = read_audio(path)
    file = io.BytesIO(b"before" + path.read_bytes())
    file.seek(6)
    for given in file, Pipe(path.read_bytes()):
        samples, found_rate = read_audio_file(given)
        assert found_rate == rate and samples.dtype == np.float32
        assert len(samples) > 3 * rate and np.array_equal(samples, right)
        assert not given.closed


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "OGG", "MP3", "NIST", "AIFF", "CAF"])
def test_what_libsndfile_reads(tmp_path, kind):
    path = tmp_path / f"a.{kind.lower()}"
    soundfile.write(path, np.stack([SOUND, SOUND / 2], 1), RATE, format=kind)
    assert_read_alike(path)


@pytest.mark.parametrize(
    ("name", "container", "codec", "piped"),
    [
        ("a.m4a", "ipod", "aac", False),
        ("a.mov", "mov", "aac", False),
        ("a.aac", "adts", "aac", False),
        ("a.wma", "asf", "wmav2", False),
        ("a.avi", "avi", "pcm_s16le", False),
        ("a.mpg", "mpeg", "mp2", False),
        ("a.mts", "mpegts", "aac", False),
        ("a.flv", "flv", "aac", False),
        ("a.caf", "caf", "alac", False),
        ("a.oga", "ogg", "flac", False),
        ("a.webm", "webm", "libopus", True),
        ("a.flac", "flac", "flac", True),
        ("a.wav", "wav", "pcm_s16le", True),
        ("a.mp3", "mp3", "libmp3lame", True),
    ],
)
def test_what_ffmpeg_reads(tmp_path, name, container, codec, piped):
    assert_read_alike(encode(tmp_path / name, container, codec, piped, b="32000"))


def test_a_format_without_a_header_is_told_by_the_name(tmp_path):
    path = tmp_path / "a.08"
    path.write_bytes(np.array([0, 16384, -8192], ">i2").tobytes())
    with path.open("rb") as file:
        samples, rate = read_audio_file(file)
    assert (samples.tolist(), rate) == ([0, 0.5, -0.25], 8000)


def test_faults_name_the_object_and_leave_no_copy(tmp_path, monkeypatch):
    whole = encode(tmp_path / "a.m4a", "ipod", "aac").read_bytes()
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    (closed := io.BytesIO(whole)).close()
    for file, message in [
        (io.StringIO("RIFF"), "is open as text"),
        (io.BytesIO(), "holds no bytes"),
        (io.BytesIO(b"no sound at all" * 20), "cannot be read as audio"),
        (io.BytesIO(whole[:3000]), "cannot be read as audio"),
        (closed, "cannot be read .*closed"),
        (gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(whole)[:999])), "cannot be read"),
    ]:
        with pytest.raises(InputError, match=f"^the file object: {message}"):
            read_audio_file(file)
    with (tmp_path / "a.m4a").open() as file, pytest.raises(InputError, match="a.m4a: is open as"):
        read_audio_file(file)
    read_audio_file(io.BytesIO(whole))
    assert not list(scratch.iterdir())


def test_raw_samples_are_refused_by_name(tmp_path):
    (path := tmp_path / "a.raw").write_bytes(bytes(100))
    with pytest.raises(InputError, match="a.raw: raw samples do not state their rate"):
        read_audio(path)


@pytest.mark.parametrize(("room", "times"), [(1 << 30, 6), (0, 12)])
def test_files_are_decoded_once_while_there_is_room(tmp_path, monkeypatch, room, times):
    data = encode(tmp_path / "a.m4a", "ipod", "aac").read_bytes()
    paths = [tmp_path / f"{i}.m4a" for i in range(6)]
    decoded = []
    decode = containers.decode
    monkeypatch.setattr(containers, "decode", lambda *x: decoded.append(x) or decode(*x))
    monkeypatch.setattr(containers, "_KEPT_BYTES", room)
    for path in paths:
        path.write_bytes(data)
    assert [audio_size(x)[0] for x in paths] == [len(read_audio(x)[0]) for x in paths]
    assert len(decoded) == times
