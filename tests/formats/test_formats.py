"""The readers on real files, on what they are given back, and on damaged input."""

import contextlib
import csv
import gzip
import io
import math
import re
import struct
from collections import Counter

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from ssvm_torch.corpora import read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats import results
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.formats.ctm import read_ctm
from ssvm_torch.formats.features import read_features
from ssvm_torch.formats.htk import read_htk
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.labels import read_labels
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.formats.mlf import read_mlf
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.tables import read_table
from ssvm_torch.formats.textgrid import read_textgrid, read_tiers
from ssvm_torch.language.lattices import WordLattice


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


@pytest.fixture
def real(real_data):
    return real_data / "formats"


def test_real_audio_and_labels(real):
    for name, channels, rate in [
        ("sphere/timit/sa1.wav", 1, 16000),
        ("sphere/stereo.sph", 2, 8000),
    ]:
        count = ((real / name).stat().st_size - 1024) // 2
        raw = np.frombuffer((real / name).read_bytes(), "<i2", count, 1024).reshape(-1, channels)
        assert read_audio(real / name)[1] == rate
        np.testing.assert_allclose(read_audio(real / name)[0], raw.mean(1) / 32768, atol=1e-7)
    assert read_corpus(real / "sphere/timit").utterances[0].intervals[0][:3] == (
        0,
        7812 / 16000,
        "h#",
    )
    tier = read_labels(real / "htk/lab/arctic_a0009_phone.lab", 49600, 16000)[1]
    assert [x[:3] for x in tier[:2]] == [(0, 0.13, "sil"), (0.13, 0.205, "hh")]
    assert read_ctm(real / "ctm/supervision.ctm")["recording-1"][4][1:] == (0.3, 0.4, "segment")


def test_real_features(real):
    values, shift = read_features(Source(real / "htk/kaldi/test.wav.fea_htk.1"))
    assert (values.shape, shift, values[0, 0]) == ((142, 39), 0.01, pytest.approx(3.04553))
    assert len(values) == 1 + (len(read_audio(real / "htk/kaldi/test.wav")[0]) - 400) // 160
    found = read_corpus(real / "kaldi/mini_librispeech2").utterances
    assert [read_features(u.source)[0].shape for u in found] == [(x, 13) for x in (1987, 693, 969)]
    assert (found[1].speaker, found[1].text[:13]) == ("lbi-6241-61943", "ON THE SECOND")


def test_real_textgrids(real):
    phones, words = read_textgrid(real / "textgrid/mary.TextGrid")
    assert [x.label for x in words] == ["mary", "rolled", "the", "barrel"]
    assert (len(phones), *phones[2][1:]) == (16, 0.38526757369599995, 0.4906833231456586, "ə")
    assert [x.label for x in read_textgrid(real / "textgrid/mary_longfile.TextGrid")[1]] == [
        x.label for x in words
    ]
    phones, words = read_textgrid(real / "textgrid/rpraat/H_UTF16.TextGrid")
    assert (len(phones), words[0].label) == (49, "já")


def test_real_language_models_and_lattices(real):
    for path in (real / "arpa").iterdir():
        content = path.read_bytes()
        text = (gzip.decompress(content) if path.suffix == ".gz" else content).decode()
        declared = {int(n): int(x) for n, x in re.findall(r"ngram (\d)=(\d+)", text)}
        ngrams = read_arpa(path)
        assert Counter(map(len, ngrams)) == declared
        end = re.search(r"(?m)^(\S+)\s+</s>", text)
        assert ngrams[("</s>",)][0] == pytest.approx(float(end[1]) * math.log(10), rel=1e-5)
    assert len(WordLattice.read(real / "slf/lattice.slf").links) == 39  # its header's L


NAMES = st.text("abéʃ'-+@#", min_size=1, max_size=4).filter(lambda x: x != "#")


@st.composite
def tiers(draw):
    pairs = draw(st.lists(st.tuples(st.integers(1, 999), NAMES), min_size=1, max_size=6))
    ends = np.cumsum([size for size, _ in pairs]).tolist()
    return tuple(
        Interval((end - size) / 1000, end / 1000, x)
        for end, (size, x) in zip(ends, pairs, strict=True)
    )


@given(
    tiers(),
    st.sampled_from([1, 16000, 1e7]),
    st.sampled_from([" ", "\t", ";"]),
    st.sampled_from(".,"),
)
def test_label_files_read_back(folder, tier, unit, gap, point):
    rows = (
        gap.join([f"{a * unit:.3f}", f"{b * unit:.3f}", x]).replace(".", point)
        for a, b, x, _ in tier
    )
    (folder / "x.lab").write_text("\n".join(rows), "utf-8")
    got = read_labels(folder / "x.lab", round(tier[-1].end * 16000), 16000)[1]
    assert [(round(a, 6), round(b, 6), x, None) for a, b, x, _ in got] == list(tier)


@given(tiers())
def test_written_results_read_back(folder, tier):
    (folder / "x.ctm").write_text(results.to_ctm("u", tier), "utf-8")
    results.write_textgrid(folder / "x.TextGrid", tier[-1].end, {"phones": tier})
    for spans in (read_ctm(folder / "x.ctm")["u"], read_tiers(folder / "x.TextGrid")["phones"]):
        assert [(*x[1:], None) for x in spans] == list(tier)


@given(
    st.lists(st.text('ab ,;"é', min_size=1).map(str.strip).filter(bool), min_size=1),
    st.sampled_from(",;\t"),
)
def test_tables_read_back(folder, texts, mark):
    csv.writer(file := io.StringIO(), delimiter=mark).writerows(
        [["audio", "text"], *(["u.wav", x] for x in texts)]
    )
    (folder / "x.csv").write_bytes(file.getvalue().encode())
    assert [row["text"] for _, row in read_table(folder / "x.csv", ["audio"])] == texts


@pytest.mark.parametrize("order", "><")
def test_compressed_htk_features(tmp_path, order):
    header = struct.pack(f"{order}IIHH4f", 6, 50000, 4, 0o12006, 2, 4, 1, -8)
    (tmp_path / "x").write_bytes(header + struct.pack(f"{order}5h", 1, 0, 5, 12, 77))
    values, shift = read_htk(tmp_path / "x")
    assert (values.tolist(), shift) == ([[1, -2], [3, 1]], 0.005)


def wav():
    soundfile.write(file := io.BytesIO(), np.zeros(20), 8000, format="WAV")
    return file.getvalue()


def npz():
    np.savez(file := io.BytesIO(), X=np.ones((3, 2)), y=[0, 1, 1], lengths=[1, 2])
    return file.getvalue()


GRID = 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n1\n<exists>\n1\n'
GRID += '"IntervalTier"\n"phones"\n0\n1\n1\n0\n1\n"a"\n'
SAMPLES = {
    "x.lab": (b"0 5000000 a\n5000000 10000000 b\n", lambda x: read_labels(x, 16000, 16000)),
    "x.mlf": (b'#!MLF!#\n"*/u.lab"\n0 1 \\303\\251\n///\nb\n.\n', read_mlf),
    "x.ctm": (b"u 1 0.5 0.5 she 0.9\n", read_ctm),
    "x.TextGrid": (GRID.encode(), read_textgrid),
    "x.mfc": (
        struct.pack(">IIHH4f", 2, 100000, 8, 6, 1, 2, 3, 4),
        lambda x: read_features(Source(x)),
    ),
    "x.dict": (b"read(2) 0.5 R IY D # verb\n", read_lexicon),
    "x.arpa": (b"\\data\\\nngram 1=2\n\\1-grams:\n-1 </s>\n-1 a -0.5\n\\end\\\n", read_arpa),
    "x.slf": (
        b"N=2 L=1\nI=0 t=0\nI=1 t=0.1\nJ=0 S=0 E=1 W=a a=-1 l=-1\n",
        lambda x: WordLattice.read(x),
    ),
    "x.wav": (wav(), read_audio),
    "x.npz": (npz(), read_corpus),
    "x.csv": (b'audio,text,start,end\nu.wav,"a, b",0,0.001\n', read_corpus),
    "x.jsonl": (b'{"audio": "u.wav", "phones": ["a"], "offset": 0}\n', read_corpus),
    "kaldi/segments": (b"a u 0 0.001\n", lambda x: read_corpus(x.parent)),
}
PIECES = st.binary(max_size=3) | st.sampled_from(
    [b"\n", b" ", b'"', b"-", b"9" * 30, b"1e999", b"nan", b",", b".", b"=", b"\\"]
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=150)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), PIECES), max_size=3))
def test_damage_gives_a_message_and_nothing_worse(folder, name, edits):
    (data, read), path = SAMPLES[name], folder / name
    (folder / "kaldi").mkdir(exist_ok=True)
    (folder / "kaldi/wav.scp").write_text("u u.wav")
    (folder / "u.wav").write_bytes(wav())
    for share, cut, piece in edits:
        place = int(share * len(data))
        data = data[:place] + piece + data[place + cut :]
    path.write_bytes(data)
    with contextlib.suppress(InputError) if edits else contextlib.nullcontext():
        assert read(path) or edits


@pytest.mark.parametrize(("time", "read"), [(0.5, True), (0.3, False)])
def test_a_lattices_link_may_go_back_by_a_frame(tmp_path, time, read):
    nodes = f"I=0 t=0\nI=1 t=0.51 W=a\nI=2 t={time} W=the\nI=3 t=1 W=end\n"
    links = "".join(f"J={i} S={i} E={i + 1}\n" for i in range(3))
    (tmp_path / "a.slf").write_text("N=4 L=3\n" + nodes + links)
    if read:
        lattice = WordLattice.read(tmp_path / "a.slf")
        assert [x.word for x in lattice.nbest(1)[0][1]] == ["a", "the", "end"]
    else:
        with pytest.raises(InputError, match="forward in time"):
            WordLattice.read(tmp_path / "a.slf")
