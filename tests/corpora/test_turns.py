"""Transcripts beside their recordings: subtitles, ELAN files, TextGrids, and orphans."""

import json

import pytest
from real_files import folder, said

from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.results import write_textgrid


@pytest.mark.parametrize("name", ["a_srt", "a_vtt", "a_eaf"])
def test_broken_turns_are_not_read_beside_a_transcript(tmp_path, name):
    root = folder(tmp_path, a_wav=None, a_txt="hello", **{name: "1\n00:00 --> <nonsense"})
    assert [u.text for u in read_corpus(root).utterances] == ["hello"]


def test_an_orphan_is_reported_though_its_name_holds_dict(tmp_path):
    root = folder(tmp_path, a_wav=None, a_txt="hello", verdict_txt="guilty", cmudict_txt="A AH")
    assert [x.partition(":")[0] for x in read_corpus(root).unmatched] == [f"{root}/verdict.txt"]


SRT = "1\n00:00:00,500 --> 00:00:01,500\n<i>Good</i>\nmorning &amp; all\n\n"
SRT += "2\n00:00:02,000 --> 00:00:03,000\n42\n"
CUES = [(None, (0.5, 1.5), "Good morning & all"), (None, (2, 3), "42")]
VOICES = [("Ann", (0.5, 2.5), "hello"), ("Bob", (2, 3), "bye")]
EAF = """<ANNOTATION_DOCUMENT><TIME_ORDER>{}</TIME_ORDER>{}</ANNOTATION_DOCUMENT>"""


def eaf(*tiers):
    slots = "".join(
        f'<TIME_SLOT TIME_SLOT_ID="t{x}" TIME_VALUE="{x}"/>' for x in range(0, 4000, 500)
    )
    made = []
    for attributes, where, text in tiers:
        kind = "REF" if "PARENT_REF" in attributes else "ALIGNABLE"
        value = f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE>"
        made.append(
            f"<TIER {attributes}><ANNOTATION><{kind}_ANNOTATION {where}>{value}"
            f"</{kind}_ANNOTATION></ANNOTATION></TIER>"
        )
    return EAF.format(slots, "".join(made))


def slots(start, end):
    return f'ANNOTATION_ID="a{start}" TIME_SLOT_REF1="t{start}" TIME_SLOT_REF2="t{end}"'


@pytest.mark.parametrize(
    ("name", "text", "right"),
    [
        ("a_srt", SRT, CUES),
        ("a_srt", "\ufeff" + SRT.replace("\n", "\r\n").replace(",", "."), CUES),
        ("a_srt", SRT.replace("\n\n", "\n"), CUES),
        ("a_srt", SRT.replace("\n", "\n\n"), CUES),
        ("a_srt", SRT.replace("01,500", "02,500"), [(None, (0.5, 3), "Good morning & all 42")]),
        (
            "a_srt",
            "1\n0:00:00,5 --> 0:00:02,5\nANN: hello\n\n2\n0:00:02 --> 0:00:03\n{\\an8}BOB: bye",
            [("ANN", *VOICES[0][1:]), ("BOB", *VOICES[1][1:])],
        ),
        (
            "a_vtt",
            "WEBVTT\nKind: captions\n\nNOTE a\nb\n\nintro\n00:00.500 --> 00:02.500 line:0\n"
            "<v.loud Ann>hello</v>\n\n00:02.000 --> 00:03.000\n<v Bob><00:02.100>bye",
            VOICES,
        ),
        (
            "a_vtt",
            "WEBVTT\n\n00:00.500 --> 00:02.500\nAnn: hello\n\n00:02.000 --> 00:03.000\nBob: bye",
            VOICES,
        ),
        (
            "a_eaf",
            eaf(
                ('TIER_ID="A" PARTICIPANT="Ann"', slots(500, 2500), "hello"),
                ('TIER_ID="free" PARENT_REF="A"', 'ANNOTATION_REF="a500"', "bonjour"),
                ('TIER_ID="ref@B" PARTICIPANT="Bob"', slots(2000, 3000), "001"),
                ('TIER_ID="tx@B" PARENT_REF="ref@B"', 'ANNOTATION_REF="a2000"', "bye"),
                ('TIER_ID="notes"', slots(0, 1000), "door"),
            ),
            VOICES,
        ),
    ],
)
def test_timed_transcripts_give_turns(tmp_path, name, text, right):
    assert said(folder(tmp_path, a_wav=None, **{name: text})) == right
    assert said(tmp_path / "a.wav") == right


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a_srt", SRT.replace("00:00:02,000 -->", "00:00:02,000 ->"), None),
        ("a_srt", SRT[:-14], r"a.srt, line 7: expected times"),
        ("a_srt", SRT + "\n3\n", "line 10: is cut short"),
        ("a_srt", SRT.replace("00:00:0", "00:01:0"), "line 2: .* not a stretch of a.wav"),
        ("a_srt", "just words", "expected a subtitle's times"),
        ("a_vtt", "WEBVTT\n", "holds no words"),
        ("a_eaf", eaf()[:-5], "cannot be read as an ELAN file"),
        ("a_eaf", eaf(('TIER_ID="A"', slots(1, 500), "x")), "has no times"),
    ],
)
def test_a_faulty_timed_transcript_is_named(tmp_path, name, text, message):
    root = folder(tmp_path, a_wav=None, **{name: text})
    if message is None:
        assert said(root) == CUES
    else:
        with pytest.raises(InputError, match=message):
            read_corpus(root)


ANN, BOB = [(0.5, 2.5, "hello")], [(2, 3, "bye")]


@pytest.mark.parametrize(
    ("tiers", "right"),
    [
        ({"Ann": ANN, "Bob": BOB, "comments": [(0, 1, "door")]}, VOICES),
        ({"Ann words": ANN, "Bob_words": BOB}, VOICES),
        (
            {"Ann - words": ANN, "Ann - phones": ANN, "Bob - words": BOB, "Bob - phones": BOB},
            VOICES,
        ),
        ({"transcript": [*ANN, (3, 4, "...")], "french text": BOB}, [(None, (0.5, 2.5), "hello")]),
        ({"Ann": [(0, 4, "hello")]}, [("Ann", None, "hello")]),
        ({"words": [(1, 2, "hello"), (3, 3.5, "you")]}, [(None, None, "hello you")]),
    ],
)
def test_a_textgrids_tiers_are_speakers(tmp_path, tiers, right):
    grid = {name: [Interval(*x) for x in tier] for name, tier in tiers.items()}
    write_textgrid(folder(tmp_path, a_wav=None) / "a.TextGrid", 4, grid)
    assert said(tmp_path) == right


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_a_textgrid_that_is_cut_anywhere_is_refused(tmp_path, form):
    from praatio import textgrid

    path = folder(tmp_path, a_wav=None) / "a.TextGrid"
    write_textgrid(path, 4, {"Ann": [Interval(*ANN[0])], "Bob": [Interval(2, 4, "bye")]})
    textgrid.openTextgrid(str(path), True).save(str(path), form, True)
    text = path.read_text().rstrip()
    for end in range(0, len(text), 3):
        path.write_text(text[:end])
        with pytest.raises(InputError, match="a.TextGrid"):
            read_corpus(tmp_path)


@pytest.mark.parametrize(
    "text", ["2 4 6 8", "0 1 2", "1984 was a year", "10 20 go now", "a b\nc d e", "1 2\n3 4"]
)
def test_a_lab_file_may_be_a_transcript_with_numbers(tmp_path, text):
    assert said(folder(tmp_path, a_wav=None, a_lab=text)) == [(None, None, " ".join(text.split()))]


def test_inspect_names_what_has_no_partner(command, tmp_path):
    files = {
        "a_wav": None,
        "b_wav": None,
        "c_wav": None,
        "a_txt": "one",
        "b.wav_txt": "two",
        "d_srt": SRT,
    }
    root = folder(tmp_path, README_txt="about", **files, **{"x.trans_txt": "e five"})
    faults = json.loads(command("inspect", root, "--json", status=1).out)["faults"]
    assert [x.removeprefix(f"{root}/") for x in faults] == [
        "b.wav: has no transcript",
        "c.wav: has no transcript",
        "b.wav.txt: there is no recording of this name; call it b.txt",
        "d.srt: there is no recording of this name",
        "x.trans.txt: there is no recording of e",
    ]
