"""Manifests as people and other toolkits write them."""

import gzip
import json

import pytest
from real_files import folder, said

from ssvm_torch.corpora import Reading, read_corpus
from ssvm_torch.errors import InputError


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("begin,end", "0,1", "1,2.5"),
        ("Start Time,End Time", "0:00,0:01", "00:00:01,00:00:02.5"),
        ("start_ms,end (ms)", "0,1000", "1000,2500"),
        ("onset,offset", "0,1", "1,2.5"),
        ("tmin,dur", "0,1", "1,1.5"),
    ],
)
def test_a_manifests_times_go_by_many_names(tmp_path, header, first, second):
    table = f"audio,{header},text\na.wav,{first},one\na.wav,{second},two\n"
    assert said(folder(tmp_path, a_wav=None, m_csv=table)) == [
        (None, (0, 1), "one"),
        (None, (1, 2.5), "two"),
    ]


def test_times_under_an_unknown_name_are_not_ignored(tmp_path):
    table = "id,audio,von,end,text\nx,a.wav,0,1,one\ny,a.wav,1,2,two\n"
    with pytest.raises(InputError, match="line 3: .* If von gives times"):
        read_corpus(folder(tmp_path, a_wav=None, m_csv=table))


def test_common_voice_is_read_without_its_rejected_clips(tmp_path):
    tables = {
        f"{x}_tsv": f"path\tsentence\na.wav\t{x}\n" for x in ("validated", "invalidated", "other")
    }
    assert said(folder(tmp_path, a_wav=None, **tables)) == [(None, None, "validated")]


def test_ljspeech_is_read_by_its_spoken_column(tmp_path):
    (tmp_path / "wavs").mkdir()
    folder(tmp_path / "wavs", a_wav=None, b_wav=None)
    folder(tmp_path, metadata_csv='a|"In 1470, he|"In fourteen seventy, he\n"b"|"Bare"|\n')
    assert [x[2] for x in said(tmp_path)] == ['"In fourteen seventy, he', "Bare"]


@pytest.mark.parametrize("cuts", [False, True])
def test_lhotse_is_read(tmp_path, cuts):
    def write(name, *rows):
        (tmp_path / name).write_bytes(gzip.compress("\n".join(map(json.dumps, rows)).encode()))

    recording = {"id": "r", "sources": [{"type": "file", "channels": [0], "source": "a.wav"}]}
    spoken = {
        "id": "u",
        "recording_id": "r",
        "start": 1,
        "duration": 1.5,
        "text": "one",
        "speaker": "Ann",
    }
    folder(tmp_path, a_wav=None)
    if cuts:
        cut = {
            "id": "c",
            "start": 0.5,
            "recording": recording,
            "supervisions": [spoken | {"start": 0.5}],
        }
        write("cuts_dev.jsonl.gz", cut)
    else:
        write("x_recordings_dev.jsonl.gz", recording)
        write("x_supervisions_dev.jsonl.gz", spoken, {"id": "v", "recording_id": "r"})
    corpus = read_corpus(tmp_path, reading := Reading([]))
    assert [(u.name, u.speaker, u.source.span, u.text) for u in corpus["dev"]] == [
        ("u", "Ann", (1, 2.5), "one")
    ]
    assert [str(x).split(", ")[-1] for x in reading.faults] == [
        "line 2: the field 'start' is missing"
    ] * (not cuts)
