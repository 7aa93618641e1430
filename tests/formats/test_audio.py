"""Audio as people have it gives the clean file's samples, or a message with the cause."""

import pytest
from real_files import encode, folder

from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats.audio import read_audio


@pytest.mark.parametrize(
    ("name", "container", "codec", "options"),
    [
        ("a.m4a", "ipod", "aac", {}),
        ("a.wav", "ipod", "aac", {}),
        ("a.webm", "webm", "libopus", {"piped": True}),
        ("a.mkv", "matroska", "flac", {"delay": 1}),
        ("a.flac", "flac", "flac", {"piped": True}),
        ("a.wav", "wav", "pcm_s16le", {"piped": True}),
        ("a.mp3", "mp3", "libmp3lame", {"piped": True, "flags": "qscale", "global_quality": "500"}),
    ],
)
def test_audio_is_read_whole_and_on_its_own_clock(tmp_path, name, container, codec, options):
    path, delay = encode(tmp_path / name, container, codec, **options), options.get("delay", 0)
    assert read_corpus(tmp_path).utterances[0].duration == pytest.approx(4 + delay, abs=0.13)
    for span, level in ((0.2, 0.8), 0.15), ((3.2, 3.8), 0.21):
        samples, rate = read_audio(path, tuple(x + delay for x in span))
        assert len(samples) == round(0.6 * rate) and samples.std() == pytest.approx(level, abs=0.04)
    assert not delay or not read_audio(path, (0, 0.9))[0].any()


def test_joined_mp3_files_are_read_to_the_end(tmp_path):
    path = encode(tmp_path / "a.mp3", "mp3", "libmp3lame")
    second = encode(tmp_path / "b.mp3", "mp3", "libmp3lame", piped=True).read_bytes()
    path.write_bytes(path.read_bytes() + second[second.index(b"\xff\xf3") :])
    samples, rate = read_audio(path)
    assert len(samples) / rate == pytest.approx(8, abs=0.3)


def test_damaged_audio_is_named(tmp_path, caplog):
    path = encode(tmp_path / "a.m4a", "ipod", "aac")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="a.m4a: cannot be read as audio"):
        read_audio(path)
    path = folder(tmp_path, b_wav=None) / "b.wav"
    path.write_bytes(path.read_bytes()[:50000])
    read_audio(path)
    assert "b.wav is cut short" in caplog.text


def test_a_video_gives_way_to_its_extracted_sound(tmp_path):
    encode(folder(tmp_path, a_wav=None, a_txt="one") / "a.mp4", "mp4", "aac")
    assert [u.audio.name for u in read_corpus(tmp_path).utterances] == ["a.wav"]
