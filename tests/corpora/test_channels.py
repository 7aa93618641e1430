"""Channels that a listing names, rolling captions, ELAN's child tiers, and tables of turns."""

import json
import pickle

import av
import numpy as np
import pytest
import soundfile
from real_files import folder, said

from ssvm_torch.corpora import read_corpus, read_utterance
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.errors import InputError
from ssvm_torch.features import LogMel
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.formats.elan import read_all_tiers

CALL = 0.3 * np.sin(2 * np.pi * np.arange(16000)[:, None] / 8000 * [300, 1100]).astype(np.float32)
RECORDING = {"id": "call", "sources": [{"type": "file", "channels": [0, 1], "source": "call.wav"}]}


def lines(*rows):
    return "".join(json.dumps(x) + "\n" for x in rows)


def supervision(text, channel, start=0):
    times = {"start": start, "duration": 1.5}
    return {"id": text, "recording_id": "call", "channel": channel, "text": text} | times


def cut(start, *supervisions):
    return {"start": start, "recording": RECORDING, "supervisions": supervisions}


def tones(utterance):
    source = utterance.source
    samples, rate = read_audio(source.path, source.span, source.channel)
    spectrum = np.abs(np.fft.rfft(samples[:rate]))
    return [x for x in (300, 1100) if spectrum[x] > spectrum.max() / 4]


LISTINGS = {
    "kaldi": {
        "wav.scp": "call call.wav",
        "segments": "a call 0 2 0\nb call 0 2 1",
        "text": "a low\nb high",
    },
    "lhotse": {
        "recordings.jsonl": lines(RECORDING),
        "supervisions.jsonl": lines(supervision("low", 0), supervision("high", [1])),
    },
    "windows": {
        "cuts.jsonl": lines(
            cut(0, supervision("low", 0, 0.3)),
            cut(1, supervision("low", 0, -0.7), supervision("high", 1, -1)),
        )
    },
    "mixed": {
        "cuts.jsonl": lines(
            {"tracks": [{"cut": cut(0, supervision("low", 0))}, {"cut": {"duration": 1}}]},
            {"type": "PaddingCut"},
            {"tracks": [{"cut": cut(0, supervision("high", 1))}]},
        )
    },
    "manifest": {"manifest.csv": "audio,channel,text\ncall.wav,0,low\ncall.wav,B,high"},
    "ctm": {"all.ctm": "call A 0 1 low\ncall B 0.5 1 high"},
    "ctm from 1": {"all.ctm": "call 2 0 1 high\ncall 1 0.5 1 low"},
}


@pytest.mark.parametrize("name", LISTINGS)
def test_an_utterance_is_read_from_the_channel_that_its_listing_names(tmp_path, name):
    soundfile.write(tmp_path / "call.wav", CALL, 8000)
    for file, text in LISTINGS[name].items():
        (tmp_path / file).write_text(text)
    utterances = read_corpus(tmp_path).utterances
    assert [(x.text, tones(x)) for x in utterances] == [("low", [300]), ("high", [1100])]


def test_a_channel_is_kept_by_copies_and_caches_and_must_exist(tmp_path):
    soundfile.write(path := tmp_path / "call.wav", CALL, 8000)
    both = [read_utterance("a", path, channel=x) for x in (0, 1)]
    source = both[1].source
    assert pickle.loads(pickle.dumps(source))._replace(span=(0, 1)).channel == 1
    assert source != both[0].source and len(source) == 3
    front_end = LogMel(subtract_mean=False)
    for some in both, both[:1], both[1:]:
        cached = CachedFeatures(some, front_end, {}, tmp_path / "cache")
        assert [cached[i].mean(0).argmax() > 10 for i in range(len(some))] == [
            x.source.channel for x in some
        ]
    with pytest.raises(InputError, match="has no channel 2; it has 2"):
        read_utterance("a", path, channel=2)


def test_a_channel_of_a_video_container_is_read(tmp_path):
    with av.open(tmp_path / "call.mka", "w", "matroska") as file:
        stream = file.add_stream("flac", 8000, layout="stereo")
        frame = av.AudioFrame.from_ndarray(CALL.T.copy(), "fltp", "stereo")
        frame.rate, frame.pts = 8000, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    found = [tones(read_utterance("a", tmp_path / "call.mka", channel=x)) for x in (None, 0, 1)]
    assert found == [[300, 1100], [300], [1100]]


def cues(*texts):
    return "WEBVTT\n\n" + "".join(
        f"00:00.{i}00 --> 00:00.{i + 1}00\n{x}\n\n" for i, x in enumerate(texts)
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (cues(" \na<00:00.050><c> b</c>", "a b\n ", "a b\nc", "c\n ", "c\nd"), "a b c d"),
        (cues("a", "a\nb", "a\nb\nc", "b\nc\nd"), "a b c d"),
        (cues("no", "no", "no"), "no no no"),
        (cues("a", "b", "c", "d", "d\ne", "f"), "a b c d d e f"),
    ],
)
def test_rolling_captions_count_once_and_a_refrain_every_time(tmp_path, text, words):
    assert " ".join(x[2] for x in said(folder(tmp_path, a_wav=None, a_vtt=text))) == words


def eaf(*tiers):
    made = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{x}" TIME_VALUE="{x}000"/>' for x in range(4))
    made = f'<TIME_ORDER>{made}<TIME_SLOT TIME_SLOT_ID="t_"/></TIME_ORDER>'
    for name, parent, *annotations in tiers:
        made += f'<TIER TIER_ID="{name}" PARENT_REF="{parent}">'
        for where, text in annotations:
            kind, place = "REF", f'ANNOTATION_REF="{where}"'
            if len(where) == 2:
                kind, place = (
                    "ALIGNABLE",
                    'TIME_SLOT_REF1="t{}" TIME_SLOT_REF2="t{}"'.format(*where),
                )
            made += f'<ANNOTATION><{kind}_ANNOTATION ANNOTATION_ID="{text}" {place}>'
            made += f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></{kind}_ANNOTATION></ANNOTATION>"
        made += "</TIER>"
    return f"<ANNOTATION_DOCUMENT>{made}</ANNOTATION_DOCUMENT>"


@pytest.mark.parametrize(
    ("children", "span"),
    [
        ([("12", "good morning")], (1, 2)),
        ([("0_", "good"), ("_3", "morning")], (0, 3)),
        ([("story", "good"), ("story", "morning")], (0, 3)),
    ],
)
def test_the_speech_of_an_elan_file_may_be_on_a_child_tier(tmp_path, children, span):
    tiers = [("ref@A", "", ("03", "story")), ("tx@A", "ref@A", *children)]
    tiers += [("SectionMarker", "", ("01", "one")), ("ft@A", "ref@A", ("story", "bonjour"))]
    root = folder(tmp_path, a_wav=None, a_eaf=eaf(*tiers))
    assert said(root) == [("ref@A", span, "good morning")]
    kept = read_all_tiers(root / "a.eaf")
    assert list(kept) == [x[0] for x in tiers] and kept["ft@A"][0][1:] == (0, 3, "bonjour")


@pytest.mark.parametrize("heading", ["", "Code\tName\tStart\tEnd\tText\n"])
def test_faves_table_is_read_as_turns(tmp_path, heading):
    text = heading + 'AB\tAnn\t0.2\t2,0\t"Say ""hi"""\t\nAB\tAnn\t2\t2.5\t\nC\tCy\t2.5\t0:03\t3 4\n'
    root = folder(tmp_path, a_wav=None, a_txt=text)
    assert said(root) == [("Ann", (0.2, 2), 'Say "hi"'), ("Cy", (2.5, 3), "3 4")]
    (root / "a.txt").write_text(text + "C\tCy\tsoon\t4\tbye\n")
    with pytest.raises(InputError, match=r"a\.txt, line \d: expected a speaker"):
        read_corpus(root)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ('A;Ann;0,5;2;"a; b"', [("Ann", (0.5, 2), "a; b")]),
        ('"A","Ann","0.5","2","a, b"', [("Ann", (0.5, 2), "a, b")]),
        ("0.5\t2\ta", [(None, (0.5, 2), "a")]),
        ("Ready, steady, 1, 2, go", [(None, None, "Ready, steady, 1, 2, go")]),
    ],
)
def test_a_table_of_turns_is_told_from_prose(tmp_path, text, right):
    assert said(folder(tmp_path, a_wav=None, a_txt=text)) == right


def test_a_faulty_first_row_is_not_taken_for_a_heading(tmp_path):
    root = folder(tmp_path, a_wav=None, a_txt="A\tAnn\tn/a\t1\ta\nA\tAnn\t1\t2\tb")
    with pytest.raises(InputError, match="line 1: expected a speaker"):
        read_corpus(root)
