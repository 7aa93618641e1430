"""No name or word can break the lines and fields of a file that is written."""

import json
import os

import pytest

from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import parse_arpa, to_arpa
from ssvm_torch.formats.ctm import read_ctm
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.lexicon import JOINER, read_lexicon, to_lexicon
from ssvm_torch.formats.mesh import to_mesh
from ssvm_torch.formats.results import to_ctm, to_json, write_textgrid
from ssvm_torch.formats.slf import Link, PhoneMark, Slf
from ssvm_torch.formats.textgrid import read_tiers

BREAKS = ["a\nb", "a\rb", "a\r\nb", "a\tb", "a\u2028b", "a\x85b", "a\0b"]
QUOTES = ['a"b', '"a"', "'a'", "a\\", 'a "b" c']
LATIN1 = os.fsdecode(b"caf\xe9")
FIELDS = dict.fromkeys(BREAKS, "a_b") | {x: x.replace(" ", "_") for x in QUOTES}
FIELDS |= {LATIN1: "caf%E9", " ": "_"}


def cases(texts):
    return pytest.mark.parametrize("text", texts, ids=ascii)


@cases(FIELDS)
def test_ctm_and_mesh(tmp_path, text):
    field = FIELDS[text]
    (path := tmp_path / "a.ctm").write_text(to_ctm(text, (Interval(0, 1, text),), text), "utf-8")
    assert read_ctm(path) == {field: [(1, 0, 1, field)]}
    assert to_mesh(text, [[(text, 1, 0, 1)]]).splitlines() == [
        f"name {field}",
        "numaligns 1",
        "posterior 1",
        f"align 0 {field} 1",
        f"info 0 {field} 0.000 1.000 0 0 : :",
    ]


def test_a_name_does_not_make_a_ctm_comment():
    assert to_ctm(";;a", (Interval(0, 1, "b"),)) == "_;;a 1 0.00 1.00 b\n"


@cases([*BREAKS, *QUOTES, LATIN1])
def test_json(text):
    (line,) = to_json(text, text, 1, {"words": (Interval(0, 1, text),)}).splitlines()
    record = json.loads(line.encode())
    right = "caf%E9" if text == LATIN1 else text
    assert record["id"] == record["text"] == record["words"][0]["label"] == right


@cases([*BREAKS, *QUOTES, "a ", " a", "a b", LATIN1])
def test_slf(tmp_path, text):
    def lattice(x):
        return Slf(
            (0.0, 1.0), (Link(0, 1, x, phones=(PhoneMark(x.replace("\n", ""), 1.0),)),), name=x
        )

    lattice(text).write(tmp_path / "a.slf")
    assert Slf.read(tmp_path / "a.slf") == lattice("caf%E9" if text == LATIN1 else text)


@cases([*BREAKS, *QUOTES, "an item [noise]", "intervals [2]:", LATIN1])
def test_textgrid(tmp_path, text):
    write_textgrid(path := tmp_path / "a.TextGrid", 1, {text: (Interval(0, 1, text),)})
    right = "a b" if text in BREAKS else text.replace(LATIN1, "caf%E9")
    assert read_tiers(path) == {right: [(None, 0, 1, right)]}


def test_tiers_whose_names_become_alike_are_both_written(tmp_path):
    tiers = {"a\nb": (Interval(0, 1, "one"),), "a\tb": (Interval(0, 1, "two"),)}
    write_textgrid(path := tmp_path / "a.TextGrid", 1, tiers)
    assert {k: x[0].label for k, x in read_tiers(path).items()} == {"a b": "one", "a b 2": "two"}


@cases([*BREAKS[:-1], *QUOTES, "#", "a(2)"])
def test_lexicon_and_language_model(tmp_path, text):
    entry = JOINER.join(text.split())
    path = tmp_path / "a.dict"
    path.write_text(to_lexicon({text: {("p", '"'): 0.5}, "last": {("l",): 1.0}}), "utf-8")
    assert read_lexicon(path) == {entry: {("p", '"'): 0.5}, "last": {("l",): 1.0}}
    assert list(parse_arpa(to_arpa({(text,): (-1.0, 0.0)}), path)) == [(entry,)]


@pytest.mark.parametrize(
    "entries",
    [
        {";;a": {("p",): 1}},
        {"": {("p",): 1}},
        {"a": {("p\nq",): 1}},
        {"a b": {("p",): 1}, "a\tb": {("q",): 1}},
    ],
)
def test_a_lexicon_that_would_read_back_otherwise_is_refused(entries):
    with pytest.raises(InputError, match="a lexicon file cannot"):
        to_lexicon(entries)
