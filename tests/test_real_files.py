"""Files as people have them: each gives the clean file's result, or a message with the cause."""

import gzip
import io
import json

import av
import numpy as np
import pytest
import soundfile
import torch

import ssvm_torch as ssvm
from ssvm_torch.corpora import Reading, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.features import LogMel, Mfcc, framing
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.lexicon import JOINER, read_lexicon, to_lexicon
from ssvm_torch.formats.results import write_textgrid
from ssvm_torch.language.lexicon import Lexicon

RATE = 16000
# Noise, and then a tone that a coder with a variable rate spends little on.
SOUND = np.concatenate(
    [np.random.default_rng(0).uniform(-0.3, 0.3, RATE), 0.3 * np.sin(np.arange(3 * RATE) / 9)]
).astype(np.float32)


class Pipe(io.BytesIO):
    seek = tell = None

    def seekable(self):
        return False


def encode(path, container, codec, piped=False, delay=0, **options):
    sink = Pipe() if piped else io.BytesIO()
    with av.open(sink, "w", container) as file:
        if delay:
            video = file.add_stream("mpeg4", 5, width=16, height=16)
        stream = file.add_stream(codec, RATE, options, layout="mono")
        if delay:
            for picture in (av.VideoFrame(16, 16), None):
                file.mux(video.encode(picture))
        frame = av.AudioFrame.from_ndarray(SOUND[None], "flt", "mono")
        frame.rate, frame.pts = RATE, delay * RATE
        file.mux([*stream.encode(frame), *stream.encode(None)])
    path.write_bytes(sink.getvalue())
    return path


def folder(root, **files):
    """`a_txt="..."` writes a.txt, and `a_wav=None` four seconds of sound."""
    for name, text in files.items():
        path = root / ".".join(name.rsplit("_", 1))
        soundfile.write(path, SOUND, RATE) if text is None else path.write_text(text, "utf-8")
    return root


def said(root):
    return [(u.speaker, u.source.span, u.text) for u in read_corpus(root).utterances]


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


@pytest.mark.parametrize("name", ["a_srt", "a_vtt", "a_eaf"])
def test_broken_turns_are_not_read_beside_a_transcript(tmp_path, name):
    root = folder(tmp_path, a_wav=None, a_txt="hello", **{name: "1\n00:00 --> <nonsense"})
    assert [u.text for u in read_corpus(root).utterances] == ["hello"]


def test_an_orphan_is_reported_though_its_name_holds_dict(tmp_path):
    root = folder(tmp_path, a_wav=None, a_txt="hello", verdict_txt="guilty", cmudict_txt="A AH")
    assert [x.partition(":")[0] for x in read_corpus(root).unmatched] == [f"{root}/verdict.txt"]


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


def test_a_long_recording_is_resampled_as_it_is_read(tmp_path, monkeypatch):
    soundfile.write(path := tmp_path / "a.wav", np.tile(SOUND, 18)[:-7], 8000)
    whole = Mfcc().read(path)
    monkeypatch.setattr(framing, "_LONG", 1000)
    streamed = Mfcc().read(path)
    assert torch.equal(streamed[0], whole[0]) and streamed[1] == whole[1]


@pytest.mark.parametrize("front_end", [Mfcc(), LogMel()])
@pytest.mark.parametrize(("place", "level"), [(0, 0), (RATE, 0), (2 * RATE, 0), (RATE, 0.001)])
def test_digital_silence_becomes_the_recordings_own(front_end, place, level):
    samples = torch.randn(2 * RATE) * torch.tensor([0.002, 0.2, 0.2, 0.002]).repeat_interleave(8000)
    gap, first = torch.full((3 * RATE,), level), place // 160
    clean, found = front_end(samples), front_end(torch.cat([samples[:place], gap, samples[place:]]))
    far = (torch.arange(200) - first).abs() > 6
    others = torch.cat([found[:first], found[first + 300 :]])
    assert (others - clean)[far].abs().max() < 0.3
    assert found[first + 150, 0] == pytest.approx(clean[:40, 0].mean().item(), rel=0.15)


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


@pytest.mark.parametrize(("time", "read"), [(0.5, True), (0.3, False)])
def test_a_lattices_link_may_go_back_by_a_frame(tmp_path, time, read):
    nodes = f"I=0 t=0\nI=1 t=0.51 W=a\nI=2 t={time} W=the\nI=3 t=1 W=end\n"
    folder(
        tmp_path, a_slf="N=4 L=3\n" + nodes + "".join(f"J={i} S={i} E={i + 1}\n" for i in range(3))
    )
    if read:
        lattice = ssvm.WordLattice.read(tmp_path / "a.slf")
        assert [x.word for x in lattice.nbest(1)[0][1]] == ["a", "the", "end"]
    else:
        with pytest.raises(InputError, match="forward in time"):
            ssvm.WordLattice.read(tmp_path / "a.slf")


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("barn\tb # n", {"barn": "b # n"}),
        ("old OW L D # abbrev", {"old": "OW L D"}),
        ("new\tn u\nnew york\tn u j", {"new": "n u", f"new{JOINER}york": "n u j"}),
        ("cat,K AE T\ndog,D AO G", {"cat": "K AE T", "dog": "D AO G"}),
        ('Word;Phones\n"cat";"K AE T"', {"cat": "K AE T"}),
        ("1,000 W AH N\ncat K AE T", {"1,000": "W AH N", "cat": "K AE T"}),
    ],
)
def test_lexicons(tmp_path, text, right):
    entries = read_lexicon(folder(tmp_path, a_dict=text) / "a.dict")
    assert entries == {word: {tuple(x.split()): 1} for word, x in right.items()}
    assert read_lexicon(folder(tmp_path, a_dict=to_lexicon(entries)) / "a.dict") == entries


def test_marks_that_stand_alone_are_no_phones():
    lexicon = Lexicon({"x": {("ˈ", "k", "a", "ː", ".", "t", "a", "˥"): 1}}).with_marks_joined()
    assert lexicon.entries == {"x": {("k", "aː", "t", "a˥"): 1}}


@pytest.mark.parametrize(
    ("words", "text", "right"),
    [
        ("kʼa don't l’", "kʼa donʼt l'", "kʼa|don't|l’"),
        ("l' qu' il homme", "L’homme qu'il", "l'|homme|qu'|il"),
        ("a.m. a m", '"a.m.,"', "a.m."),
        ("masse maße", "Maße MASSE", "maße|masse"),
        ("istanbul ılık οδός", "İstanbul ILIK ΟΔΌΣ", "istanbul|ılık|οδός"),
        ("r d", "R&D — $5, 50%.", "r|?&|d|?$5|?50%"),
        (
            "long pause so",
            "[laugh], [long pause] (coughs) (so long)",
            "?[laugh]|?[long pause]|?(coughs)|so|long",
        ),
        (f"new york new{JOINER}york", "new New York.", f"new|new{JOINER}york"),
    ],
)
def test_words_are_found_in_text(words, text, right):
    found = Lexicon({x: {("a",): 1} for x in words.split()}).split(text)
    assert "|".join(x.entry or f"?{x.written}" for x in found) == right
