"""Which of the files beside a recording are read, and that each is read once."""

import json

import pytest
from real_files import folder, said

from ssvm_torch.corpora import lhotse, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats import textgrid
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.results import write_textgrid

PHONES = {"phones": (Interval(0, 1, "h"), Interval(1, 4, "i"))}


def files_read_by(module, monkeypatch):
    names = []
    read = module.read_text
    monkeypatch.setattr(module, "read_text", lambda x: names.append(x.name) or read(x))
    return names


@pytest.mark.parametrize(
    ("beside", "text"), [({}, None), ({"a_txt": "hi"}, "hi"), ({"a_lab": "hi"}, "hi")]
)
def test_a_textgrid_gives_its_phones_and_is_parsed_once(tmp_path, monkeypatch, beside, text):
    write_textgrid(folder(tmp_path, a_wav=None, **beside) / "a.TextGrid", 4, PHONES)
    names = files_read_by(textgrid, monkeypatch)
    (utterance,) = read_corpus(tmp_path).utterances
    assert (utterance.intervals, utterance.text) == (PHONES["phones"], text)
    assert names == ["a.TextGrid"]


def test_a_broken_textgrid_beside_a_transcript_is_named(tmp_path, caplog):
    assert said(folder(tmp_path, a_wav=None, a_txt="hi", a_TextGrid="?")) == [(None, None, "hi")]
    assert "a.TextGrid: cannot be read as a TextGrid. The recording is read" in caplog.text


def test_only_whole_words_mark_a_file_as_about_the_corpus(tmp_path):
    about = ["LICENSE", "README_first", "dictionary", "cmudict-0.7b", "SOURCES", "lexiconp"]
    orphans = ["dictation_01", "noticed", "verdict"]
    root = folder(tmp_path, a_wav=None, **{f"{x}_txt": "words" for x in about + orphans})
    found = [x.partition(":")[0] for x in read_corpus(root).unmatched]
    assert found == [f"{root}/{x}.txt" for x in orphans]


def test_lhotse_manifests_are_read_once(tmp_path, monkeypatch):
    recording = {"id": "a", "sources": [{"type": "file", "channels": [0], "source": "a.wav"}]}
    supervision = {"id": "a", "recording_id": "a", "start": 1, "duration": 1, "text": "hi"}
    rows = {
        "recordings_jsonl": json.dumps(recording),
        "supervisions_jsonl": json.dumps(supervision),
    }
    names = files_read_by(lhotse, monkeypatch)
    assert said(folder(tmp_path, a_wav=None, **rows)) == [(None, (1, 2), "hi")]
    assert names == ["supervisions.jsonl", "recordings.jsonl"]


@pytest.fixture
def ljspeech(tmp_path):
    (tmp_path / "wavs").mkdir()
    folder(tmp_path / "wavs", a_wav=None, b_wav=None)
    return folder(tmp_path, README_txt="About this corpus")


@pytest.mark.parametrize(
    "listing",
    [
        'a|1, "2"|one, "two"\nb|three|\n',
        'a\t1, "2"\tone, "two"\nb\tthree\t\n',
        'a;"1, ""2""";"one, ""two"""\nb;three;\n',
        'a,"1, ""2""","one, ""two"""\nb,three,\n',
        '"a","one, ""two"""\n"b","three"\n',
    ],
)
def test_an_ljspeech_listing_may_have_any_delimiter(ljspeech, listing):
    corpus = read_corpus(folder(ljspeech, metadata_csv=listing))
    assert [(u.name, u.text) for u in corpus.utterances] == [("a", 'one, "two"'), ("b", "three")]


def test_an_unquoted_comma_does_not_cut_a_text_short(ljspeech):
    with pytest.raises(InputError, match="metadata.csv, line 2: has 3 cells"):
        read_corpus(folder(ljspeech, metadata_csv="a,one\nb,two, three\n"))


def test_a_table_of_speakers_is_not_taken_for_transcripts(ljspeech):
    folder(ljspeech / "wavs", a_txt="one", b_txt="two")
    corpus = read_corpus(folder(ljspeech, metadata_csv="a,Ann\nb,Bob\n"))
    assert [u.text for u in corpus.utterances] == ["one", "two"]
