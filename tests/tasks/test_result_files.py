"""`align_corpus`, `decode_files` and `inspect_corpus`: their results, odd names and stale files."""

import csv
import json
import os
import shutil
import threading

import pytest
import soundfile

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.results import write_textgrid
from ssvm_torch.formats.textgrid import read_tiers
from ssvm_torch.tasks.report import AlignedUtterance, write_report

ODD_NAMES = [os.fsdecode(b"caf\xe9"), "a\r=1+1", "b\n\tc", "\x1b[2Jd", "e\u2028f"]


@pytest.fixture(scope="module")
def model(word_run):
    return ssvm.load(word_run)


@pytest.fixture
def folder(corpus, tmp_path):
    """Copies one recording, with its transcript and labels, under each name."""

    def write(*names):
        for name in names:
            (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            for suffix in (".wav", ".txt", ".lab"):
                source = corpus / f"test/test_speaker0/u0{suffix}"
                shutil.copy(source, tmp_path / "in" / f"{name}{suffix}")
        return tmp_path / "in"

    return write


def table(path, **options):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **options))


def listed(out):
    return sorted(x.name for x in out.iterdir())


def is_plain(text):
    return text.replace("\n", "").replace("\t", "").isprintable()


def test_the_rows_are_those_of_the_report(model, folder, tmp_path, monkeypatch, caplog):
    root = folder("good", "long")
    (root / "long.txt").write_text("okay " * 200)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(model, "strict_alignment", True)
    rows = ssvm.align_corpus(model, root)
    assert listed(tmp_path) == ["in"]
    assert rows == ssvm.align_corpus(model, root, "out")
    failed, good = rows
    assert (failed.id, failed.result, failed.confidence, failed.suspect) == ("long", None, 0, True)
    assert "do not fit" in failed.error and failed.error in caplog.text
    assert good.result.words == model.align(root / "good.wav", str(good.result)).words
    assert table(tmp_path / "out/report.csv")[1:] == [
        [x.id, "", "0.000", f"{x.end:.3f}", f"{x.confidence:.3f}", str(int(x.suspect)), ""]
        for x in rows
    ]
    with pytest.raises(InputError, match="already exists.*overwrite=True"):
        ssvm.align_corpus(model, root, "out")


@pytest.mark.parametrize("task", [ssvm.align_corpus, ssvm.decode_files])
def test_a_faulty_file_raises_unless_it_is_asked_for(model, folder, task):
    root, errors = folder("a", "b"), []
    (root / "a.wav").write_text("not audio")
    with pytest.raises(InputError, match="a.wav"):
        task(model, root)
    assert [x.id for x in task(model, root, on_error=errors.append)] == ["b"]
    assert len(errors) == 1 and "a.wav" in str(errors[0])


def test_no_thread_outlives_an_error(model, folder, three_threads):
    root = folder(*"abcdefgh")
    (root / "a.wav").write_text("not audio")
    with pytest.raises(InputError) as kept:  # as a notebook keeps it
        ssvm.decode_files(model, root)
    assert kept.traceback and not [x for x in threading.enumerate() if x.name.startswith("ssvm")]


def test_bad_options_raise(model, phone_run, folder):
    root = folder("a", "a.phones")
    for task, options, message in [
        (ssvm.align_corpus, {"format": "slf"}, "format must be one of textgrid, ctm, json"),
        (ssvm.align_corpus, {"plot": True}, "plot needs a folder"),
        (ssvm.align_corpus, {"out": root / "out"}, "never written to"),
        (ssvm.decode_files, {"out": root / "a.txt"}, "is a file"),
        (ssvm.decode_files, {"out": root, "format": "ctm"}, "a.phones.ctm: two recordings"),
        (ssvm.decode_files, {"nbest": 0}, "positive integer"),
        (ssvm.decode_files, {"nbest": 2, "format": "ctm"}, "text or json"),
    ]:
        with pytest.raises(InputError, match=message):
            task(model, root, **options)
    with pytest.raises(InputError, match="need a word model"):
        ssvm.decode_files(phone_run, root, format="mesh")


def test_inspecting_gives_what_the_command_prints(command, folder, lexicon):
    root = folder("a", "b", "c")
    (root / "c.wav").write_text("not audio")
    summary = ssvm.inspect_corpus(root, lexicon=lexicon)
    printed = command("inspect", root, "--lexicon", lexicon, "--json", status=1)
    assert summary == json.loads(printed.out)
    assert (summary["utterances"], len(summary["faults"]), summary["unknown_words"]) == (2, 1, {})


def test_overwriting_leaves_nothing_stale(word_run, phone_run, folder, tmp_path, caplog):
    root, out, guessing = folder("a", "b", "gone"), tmp_path / "out", ssvm.load(word_run)
    guessing.guess_pronunciations = True
    said = (root / "a.txt").read_text("utf-8")
    (root / "a.txt").write_text(f"{said} báke", "utf-8")
    ssvm.align_corpus(guessing, root, out, format="ctm")
    assert {"guessed.dict", "unknown_words.txt", "a.phones.ctm", "b.ctm"} <= set(listed(out))
    for path in root.glob("gone.*"):
        path.unlink()
    (root / "b.lab").write_text("no_such_phone")
    caplog.clear()
    ssvm.align_corpus(phone_run, root, out, format="ctm", overwrite=True)
    assert listed(out) == ["a.ctm", "gone.ctm", "gone.phones.ctm", "report.csv"]
    assert f"not written are kept: 2, such as {out / 'gone.ctm'}" in caplog.text


def test_a_recording_that_now_fails_keeps_no_older_result(model, folder, tmp_path):
    root, out = folder("a", "b"), tmp_path / "out"
    ssvm.decode_files(model, root, out)
    (root / "b.wav").write_text("not audio")
    ssvm.decode_files(model, root, out, overwrite=True, on_error=lambda error: None)
    assert listed(out) == ["a.txt"]


def test_every_speaker_of_a_recording_has_tiers(model, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(model, "strict_alignment", True)
    root = folder("talk")
    said, end = (root / "talk.txt").read_text("utf-8"), soundfile.info(root / "talk.wav").duration
    for suffix in (".txt", ".lab"):
        (root / "talk").with_suffix(suffix).unlink()
    tiers = {"Ann": [Interval(0, end, said)], "Bob": [], "Eve": [Interval(0, 0.02, "okay okay")]}
    write_textgrid(root / "talk.TextGrid", end, tiers)
    ssvm.align_corpus(model, root, tmp_path / "out")
    found = read_tiers(tmp_path / "out/talk.TextGrid")
    assert list(found) == [f"{x} - {y}" for x in tiers for y in ("words", "phones")]
    assert [any(x.label for x in tier) for tier in found.values()] == [True] * 2 + [False] * 4


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-1", "@x", " =1", "\t=1", "a\r=1", "a\n=1", "\uff1d1", 'a;"=1', "a;=1"]
)
def test_no_cell_of_the_report_is_a_formula(tmp_path, text):
    write_report(tmp_path, [AlignedUtterance(text, text, 0, 1, 1, False, (text,), None)])
    assert [len(x) for x in table(tmp_path / "report.csv")] == [7, 7]
    for mark in ",;\t":
        cells = [x for row in table(tmp_path / "report.csv", delimiter=mark) for x in row]
        assert not [x for x in cells if x.lstrip().startswith(tuple("=+-@\uff1d"))]


@pytest.mark.parametrize("form", ["text", "ctm", "json", "slf", "mesh"])
def test_decoding_escapes_odd_names(command, word_run, folder, tmp_path, form):
    root = folder(*ODD_NAMES)
    printed = command("decode", word_run, root, "--format", form).out
    assert is_plain(printed) and "%E9" in printed
    if form == "text":
        assert [x.count("\t") for x in printed.splitlines()] == [1] * len(ODD_NAMES)
    command("decode", word_run, root, "--format", form, "--out", tmp_path / "out")
    for path in (tmp_path / "out").iterdir():
        assert is_plain(path.read_text("utf-8"))
    assert len(list((tmp_path / "out").glob("caf%E9.*"))) == 1 + (form == "ctm")


def test_aligning_escapes_odd_names_and_words(command, word_run, folder, tmp_path):
    root, out = folder(*ODD_NAMES), tmp_path / "out"
    with (root / f"{ODD_NAMES[0]}.txt").open("a") as file:
        file.write(" x\x1by")
    assert is_plain(command("align", word_run, root, "--out", out, "--format", "json").err)
    shown = {row[0] for row in table(out / "report.csv")[1:]}
    assert shown == {"caf%E9", "a%0D=1+1", "b%0A%09c", "%1B[2Jd", "e%u2028f"}
    names = {"caf%E9", *ODD_NAMES[1:]}
    assert names == {json.loads(x.read_bytes())["id"] for x in out.glob("*.json")}
    assert names == {x.id for x in ssvm.decode_files(word_run, root)}
    assert (out / "unknown_words.txt").read_text() == "x%1By\t1\n"
    command("align", word_run, root / f"{ODD_NAMES[0]}.wav", "--out", tmp_path / "one", "--plot")
    assert {"caf%E9.TextGrid", "caf%E9.png"} <= set(listed(tmp_path / "one"))


def test_tables_and_messages_escape_odd_names(command, word_run, folder):
    root = folder(*(f"{x}/{x}" for x in ODD_NAMES))
    for path in root.rglob("*.txt"):
        path.write_text("x\x1by")
    for options in [], ["--json"]:
        printed = command("eval", word_run, root, "--worst", 9, *options).out
        assert is_plain(printed) and "%E9" in printed
    for path in root.rglob("*.wav"):
        path.write_text("not audio")
    for arguments in ["inspect", root], ["decode", word_run, root]:
        printed = command(*arguments, status=1).err
        assert is_plain(printed) and printed.count("\n") == len(ODD_NAMES)
    assert all(map(is_plain, ssvm.inspect_corpus(root)["faults"]))
