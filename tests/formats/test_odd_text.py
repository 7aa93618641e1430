"""Very long, very deep and very large values are read, or refused with the file's name."""

import csv
import json
import math

import numpy as np
import pytest
from real_files import folder, said

from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.formats.elan import read_elan
from ssvm_torch.formats.features import read_arrays
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.formats.slf import Slf
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.language.tying import Tying

LONG = " ".join(["word"] * 30000)
DEEP = "[" * 200000
UNIGRAMS = "\\1-grams:\n-1 <s>\n-1 </s>\n-1 you\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("manifest_csv", f"audio,text\na.wav,{LONG}"),
        ("manifest_csv", f'audio;text\na.wav;"{LONG}"'),
        ("manifest_tsv", f'audio\ttext\na.wav\t"{LONG}"'),
        ("metadata_csv", f"a,{LONG}"),
    ],
    ids=["commas", "semicolons", "tabs", "LJSpeech"],
)
def test_a_long_cell_is_read(tmp_path, name, text):
    limit = csv.field_size_limit()
    assert said(folder(tmp_path, a_wav=None, **{name: text})) == [(None, None, LONG)]
    assert csv.field_size_limit() == limit


def test_a_long_cell_of_a_lexicon_is_read(tmp_path):
    path = folder(tmp_path, words_csv=f"a,{LONG}") / "words.csv"
    assert read_lexicon(path) == {"a": {("word",) * 30000: 1.0}}


def cut(**changes):
    recording = {"id": "a", "sources": [{"type": "file", "channels": [0], "source": "a.wav"}]}
    supervision = {"id": "a", "start": 0.5, "duration": 1} | changes
    return json.dumps({"start": 0, "recording": recording, "supervisions": [supervision]})


def json_textgrid(end):
    tier = {"type": "IntervalTier", "entries": [[0, end, "a"]]}
    return json.dumps({"start": 0, "end": 4, "tiers": {"phones": tier}})


FAULTY = {
    "deep TextGrid": ("a_TextGrid", '{"tiers":' + DEEP),
    "deep manifest": ("manifest_jsonl", '{"audio":' + DEEP),
    "deep cuts": ("cuts_jsonl", '{"supervisions":' + DEEP),
    "huge TextGrid": ("a_TextGrid", json_textgrid(10**400)),
    "huge cut": ("cuts_jsonl", cut(duration=10**400)),
    "cut of NaN": ("cuts_jsonl", cut(start=math.nan)),
    "huge JSON number": ("manifest_jsonl", '{"audio": "a.wav", "start": ' + "9" * 5000 + "}"),
    "huge cell": ("manifest_csv", "audio,text,start\na.wav,a," + "9" * 5000),
    "huge label": ("a_phn", f"0 {'9' * 300} a\n"),
    "huge CTM": ("phones_ctm", "a 1 1e308 1e308 a\n"),
    "huge subtitle": ("a_srt", f"1\n00:00:00,000 --> {'9' * 5000}:00:00,000\na\n"),
}


@pytest.mark.parametrize(("name", "text"), FAULTY.values(), ids=FAULTY)
def test_a_corpus_names_the_faulty_file(tmp_path, name, text):
    with pytest.raises(InputError, match=name.replace("_", ".")):
        read_corpus(folder(tmp_path, a_wav=None, **{name: text}))


def test_deep_xml_is_read(tmp_path):
    text = f"<ANNOTATION_DOCUMENT>{'<a>' * 50000}{'</a>' * 50000}</ANNOTATION_DOCUMENT>"
    assert read_elan(folder(tmp_path, a_eaf=text) / "a.eaf") == {}


ODD_MODELS = {
    "count": (f"ngram 1={'9' * 5000}\n{UNIGRAMS}", "line 2: promises more n-grams"),
    "promised order": (f"ngram {'9' * 5000}=1\n{UNIGRAMS}", "line 2: the order must be"),
    "order": (f"{UNIGRAMS}\\100-grams:\n-1 {'you ' * 100}\n", "line 6: the order must be"),
    "order 0": (f"{UNIGRAMS}\\0-grams:\n", "line 6: the order must be"),
    "score": (f"{UNIGRAMS}1e39 me\n", "line 6: expected a number"),
}


@pytest.mark.parametrize(("body", "message"), ODD_MODELS.values(), ids=ODD_MODELS)
def test_an_absurd_language_model_is_refused(tmp_path, body, message):
    with pytest.raises(InputError, match=f"x.arpa, {message}"):
        read_arpa(folder(tmp_path, x_arpa=f"\\data\\\n{body}\\end\\\n") / "x.arpa")


def test_the_highest_order_gives_a_graph_and_the_next_is_refused():
    def graph(order):
        ngrams = estimate([["a"] * 70], order)
        compiler = Compiler(Tying.monophones(["sil", "a"], 1))
        return compiler.grammar(Lexicon({"a": {("a",): 1.0}}), ngrams)

    decoder = Decoder(graph(64), ["a"], ["sil", "a"])
    assert decoder.states.end.isfinite().any()
    with pytest.raises(InputError, match="65 orders is over the limit of 64"):
        graph(65)


def test_a_score_below_the_range_of_a_graph_is_impossible(tmp_path):
    path = folder(tmp_path, x_arpa=f"\\data\\\n{UNIGRAMS}-1e39 me\n\\end\\\n") / "x.arpa"
    assert read_arpa(path)["me",] == (-math.inf, 0)


@pytest.mark.parametrize(("time", "score", "line"), [("1e30", "0", 2), ("1", "1e308", 3)])
def test_an_absurd_lattice_is_refused(tmp_path, time, score, line):
    text = f"I=0 t=0\nI=1 t={time}\nJ=0 S=0 E=1 W=a a={score}\n"
    with pytest.raises(InputError, match=f"a.slf, line {line}"):
        Slf.read(folder(tmp_path, a_slf=text) / "a.slf")


@pytest.mark.parametrize("rows", [10**15, 10**30])
def test_an_array_that_promises_too_much_is_refused(tmp_path, rows):
    with (path := tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (rows, 13)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="a.npy: cannot be read"):
        read_arrays(path)
