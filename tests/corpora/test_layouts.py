"""The same small corpus in every layout, and `ssvm inspect`."""

import json
import shutil
import struct
import unicodedata

import kaldi_native_io
import numpy as np
import pytest
import soundfile
import speech

import ssvm_torch as ssvm
from ssvm_torch.corpora import SPLITS, Reading, read_corpus, timit
from ssvm_torch.errors import InputError
from ssvm_torch.features import Mfcc
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.results import write_textgrid

TIER = [(0, 0.25, "sil"), (0.25, 0.5, "é"), (0.5, 1, "ʃ")]
TEXT = "é, she"


def sound(path, seconds=1, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.linspace(-0.5, 0.5, 16000 * seconds), 16000, **options)
    return path


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding, newline="")


def lines(form, scale=1):
    return "".join(
        form.format(start=a * scale, end=b * scale, size=b - a, label=x) + "\n" for a, b, x in TIER
    )


def the_one(root, **options):
    (utterance,) = read_corpus(root, Reading(**options)).utterances
    return utterance


def with_textgrid(root):
    tiers = {"A - words": [(0.25, 0.5, "é,"), (0.5, 1, "she")], "A - phones": TIER[1:]}
    write_textgrid(root / "u.TEXTGRID", 1, {k: [Interval(*x) for x in v] for k, v in tiers.items()})


def with_mlf(root):
    write(
        root / "phones.mlf",
        '#!MLF!#\n"*/u.lab"\n'
        + lines("{start:.0f} {end:.0f} {label}", 1e7).replace("é", r"\303\251")
        + ".\n",
    )
    write(root / "lab/words.mlf", '#!MLF!#\n"*/u.lab"\né,\nshe\n.\n"*/other.lab"\nno\n.\n')


def with_ctm(root):
    write(root / "all.phones.ctm", ";; a comment\n" + lines("u 1 {start} {size} {label}"))
    write(root / "all.ctm", "u 1 0.5 0.5 she 0.9\nu 1 0.25 0.25 é,\n")


def with_manifest(root):
    write(root / "x/a.lab", lines("{start} {end} {label}"))
    write(
        root / "list.jsonl",
        json.dumps({"audio_filepath": "u.WAV", "labels": "x/a.lab", "text": TEXT, "duration": 1}),
    )


def with_kaldi(root):
    write(root / "wav.scp", "u u.WAV\n")
    write(root / "text", f"u {TEXT}\n")
    write(root / "phones.ctm", lines("u 1 {start} {size} {label}"))


@pytest.mark.parametrize("add", [with_textgrid, with_mlf, with_ctm, with_manifest, with_kaldi])
@pytest.mark.parametrize("saved", ["utf-8", "utf-8-sig", "utf-16"])
def test_labels_and_words_in_every_format(tmp_path, add, saved):
    root = sound(tmp_path / "mes données/u.WAV").parent
    add(root)
    for path in root.rglob("*"):
        if path.is_file() and path.suffix != ".WAV" and saved != "utf-8":
            text = unicodedata.normalize("NFD", path.read_text("utf-8"))
            write(path, text.replace("\n", " \r\n\r\n"), saved)
    utterance = the_one(root)
    assert [x[:3] for x in utterance.intervals] == TIER
    assert utterance.text == TEXT


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", 'audio,text,speaker,start,end\nclips/é 1.wav,"é, she",ann,0.25,0.75\n'),
        (
            "a.CSV",
            "sep=;\r\nMy corpus;;\r\n\r\nFile Name;TEXT;Speaker;Start;End\r\n"
            "clips\\é 1.wav;é, she;ann;0,25;0,75\r\n;;;;\r\n",
        ),
        (
            "a.csv",
            '"Path", "Sentence", "client_id", "offset", "duration"\n'
            '"é 1.wav", "é, she", "ann", 0.25, 0.5',
        ),
        (
            "a.tsv",
            "wav\ttranscript\tspeaker\tstart\tend\t\n"
            "clips/e\u0301 1.wav\té, she \tann\t2.5e-1\t.75\t\n",
        ),
        (
            "a.json",
            '\n{"Audio": "clips/\\u00e9 1.wav", "words": ["é,", "she"], '
            '"speaker": "ann", "offset": 0.25, "duration": 0.5}\n',
        ),
    ],
)
def test_manifests_as_people_save_them(tmp_path, name, content):
    path = sound(tmp_path / "clips/é 1.wav")
    write(tmp_path / name, content)
    for root in (tmp_path, tmp_path / name):
        utterance = the_one(root)
        assert (utterance.source, utterance.text, utterance.speaker) == (
            (path, (0.25, 0.75), None),
            TEXT,
            "ann",
        )
    np.testing.assert_array_equal(
        read_audio(path, utterance.source.span)[0], read_audio(path)[0][4000:12000]
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("train.csv", "audio,text\nu.wav,one, two", "train.csv, line 2: has 3 cells for 2 columns"),
        (
            "train.csv",
            'audio,text\nu.wav,"one\nu.wav,two',
            "train.csv, line 2: a quote is out of place",
        ),
        ("train.csv", "audio,text\n\nv.wav,one", "train.csv, line 3: v.wav: no such file"),
        (
            "train.csv",
            "audio,text,start\nu.wav,one,7",
            r"line 2: .*u.wav \[7 to -1\]: is not a stretch",
        ),
        ("train.csv", "audio,text,split\nu.wav,one,x", "line 2: the split must be"),
        ("train.csv", "audio,text\nu.wav,one\nu.wav,two", "two utterances are called u"),
        ("train.csv", "a,b\n", "no header line names a column"),
        ("mine.csv", "File;Text\nu.wav;caf\udce9", "mine.csv, line 2: not UTF-8"),
        ("train.jsonl", "[", "line 1: expected one JSON object"),
        ("wav.scp", "u u.wav\nu u.wav", "wav.scp, line 2: u is already on line 1"),
        ("a.mlf", '#!MLF!#\n"*/u.lab"\na\n', "a.mlf, line 3: the last entry lacks"),
        (
            "phones.ctm",
            "u 1 0 0.5 a\nu 1 0.3 0.5 b",
            "phones.ctm, line 2: 'b' starts at 0.3 s and overlaps",
        ),
        ("u.txt", "a long enough line of words\nand\0", "u.txt, line 2: holds a NUL byte"),
        ("u.TextGrid", "nonsense", "u.TextGrid: cannot be read as a TextGrid"),
        ("u.txt", "\udce9", "u.txt, line 1: not UTF-8 text; if it is in a legacy code page"),
        (
            "v.sph",
            "NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
            + " " * 2000,
            "v.sph: shorten-compressed.*sph2pipe",
        ),
    ],
)
def test_a_fault_is_named(tmp_path, name, content, message):
    sound(tmp_path / "u.wav")
    (tmp_path / name).write_bytes(content.encode(errors="surrogateescape"))
    with pytest.raises(InputError, match=message):
        read_corpus(tmp_path)


@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_timit_as_the_ldc_ships_it(tmp_path, case):
    for speaker in ("train/dr1/fcjf0", "test/dr1/faks0", "test/dr1/mdab0", "test/dr2/mabw0"):
        for sentence in ("sa1", "si648", "sx37"):
            stem = f"timit/{speaker}/{sentence}"
            sound(tmp_path / case(f"{stem}.wav"), format="NIST")
            write(tmp_path / case(f"{stem}.phn"), "0 8000 h#\n8000 16000 ax-h\n")
            write(tmp_path / case(f"{stem}.txt"), "0 16000 She had.\n")
    corpus = read_corpus(tmp_path)
    assert [[u.speaker.lower() for u in corpus[x]] for x in SPLITS] == [
        [x] * 2 for x in ("fcjf0", "faks0", "mdab0")
    ]
    assert (corpus.rename["h#"], corpus["test"][0].text) == ("sil", "She had.")
    assert [list(timit.SPLITS.values()).count(x) for x in ("dev", "test")] == [50, 24]


def test_timits_labels_fold_from_61_to_48_to_39(real_data):
    corpus = read_corpus(real_data / "timit_sample")
    written = {x for u in corpus.utterances for x in u.labels} | {"eng"}
    trained = {corpus.rename.get(x, x) for x in written} - {"q"}
    assert [len(x) for x in (written, trained, {corpus.fold.get(x, x) for x in trained})] == [
        61,
        48,
        39,
    ]


def test_librispeech_and_aurora(tmp_path):
    sound(tmp_path / "a/dev-clean/84/121/84-121-0001.flac")
    write(tmp_path / "a/dev-clean/84/121/84-121.trans.txt", "84-121-0001 GO DO YOU HEAR\n")
    found = the_one(tmp_path / "a")
    assert (found.split, found.speaker, found.text) == ("dev", "84", "GO DO YOU HEAR")
    write(path := tmp_path / "b/testa/N1_SNR5/FAK_3ZO2A.08", "")
    path.write_bytes(struct.pack(">h", 16384) * 4000)
    found = the_one(tmp_path / "b")
    assert (found.split, found.speaker, found.text, found.duration) == (
        "test",
        "FAK",
        "three zero oh two",
        0.5,
    )
    assert set(read_audio(path)[0]) == {0.5}


def test_a_pipe_runs_only_when_allowed(tmp_path):
    root, mark = tmp_path / "data/train_5k", tmp_path / "ran"
    write(root / "wav.scp", f"r echo >> '{mark}'; cat '{sound(tmp_path / 'r.wav', 2)}' |\n")
    write(root / "segments", "u r 0.5 -1\n")
    write(root / "utt2spk", "u ann\n")
    with pytest.raises(InputError, match="line 1: the audio comes from a shell command"):
        read_corpus(tmp_path)
    assert not mark.exists()
    for _ in range(2):
        found = the_one(tmp_path, pipes=tmp_path / "cache")
        assert (found.duration, found.speaker, mark.read_text()) == (1.5, "ann", "\n")


@pytest.mark.parametrize("kind", ["htk", "kaldi"])
def test_training_on_stored_features(train, command, corpus, tmp_path, kind):
    root = tmp_path / "stored"
    for split in SPLITS:
        (folder := root / split).mkdir(parents=True)
        values = {
            u.name.replace("/", "_"): (u, Mfcc().read(u.audio)[0].numpy())
            for u in read_corpus(corpus)[split]
        }
        if kind == "htk":
            for name, (u, x) in values.items():
                (folder / f"{name}.mfc").write_bytes(
                    struct.pack(">IIHH", len(x), 100000, 156, 6) + x.astype(">f4").tobytes()
                )
                shutil.copy(u.audio.with_suffix(".lab"), folder / f"{name}.lab")
            continue
        with kaldi_native_io.FloatMatrixWriter(
            f"ark,scp:{folder}/a.ark,{folder}/feats.scp"
        ) as writer:
            for name, (_, x) in values.items():
                writer[name] = x
        write(
            folder / "phones.ctm",
            "".join(
                f"{name} 1 {a} {b - a} {x}\n"
                for name, (u, _) in values.items()
                for a, b, x, _ in u.intervals
            ),
        )
    metrics = train(f"data.root={root}", "trainer.max_epochs=1")
    assert metrics["test/per"] < 10
    assert (
        json.loads(command("eval", tmp_path / "run", root, "--json").out)["per"]
        == metrics["test/per"]
    )
    assert (
        "the model takes stored features"
        in command("decode", tmp_path / "run", corpus / "dev/dev_speaker0/u0.wav", status=1).err
    )


def test_audio_of_every_kind_in_one_corpus(train, corpus, tmp_path):
    root, random = shutil.copytree(corpus, tmp_path / "mixed"), np.random.default_rng(1)
    forms = [(8000, "PCM_U8", 1), (44100, "PCM_24", 2), (22051, "FLOAT", 3), (48000, "PCM_32", 1)]
    for i, (rate, depth, channels) in enumerate(forms):
        samples, tier = speech.say(["sil", "a", "k", "b", "sil"], random, rate)
        soundfile.write(
            root / f"train/odd{i}.wav", np.tile(samples[:, None], channels), rate, depth
        )
        write(root / f"train/odd{i}.lab", "".join(f"{a} {b} {x}\n" for a, b, x in tier))
    for split in ("train", "dev"):
        for name, size in (("silent", 8000), ("blip", 30)):
            soundfile.write(root / f"{split}/{name}.wav", np.zeros(size), 16000)
            write(root / f"{split}/{name}.lab", f"0 {size} sil\n")
    assert train(f"data.root={root}", "trainer.max_epochs=1")["test/per"] < 10
    model = ssvm.load(tmp_path / "run")
    assert {model.transcribe(root / f"train/odd{i}.wav") for i in range(1, 4)} == {"sil a k b sil"}


def test_sizes_beyond_the_limits_are_refused(
    command, corpus, lexicon, word_run, tmp_path, monkeypatch
):
    soundfile.write(tmp_path / "u.wav", np.zeros(50000), 1)
    with pytest.raises(InputError, match="u.wav: 14 hours of audio is over the limit of 12"):
        read_corpus(tmp_path)
    printed = command("train", f"data.root={corpus}", "model.states_per_label=1000000", status=1)
    assert "5,000,000 labels or states is over the limit" in printed.err
    monkeypatch.setattr("ssvm_torch.limits.GRAPH_PHONES", 9)
    with pytest.raises(InputError, match="the graph: .* over the limit of 9; prune"):
        ssvm.load(word_run).set_language(lexicon)


def test_inspect_lists_every_fault_at_once(command, corpus, tmp_path):
    write(tmp_path / "lexicon", "ab a b\nbake b a k\neb é b\nk'é k é\n")
    summary = json.loads(
        command("inspect", corpus, "--json", "--lexicon", tmp_path / "lexicon").out
    )
    assert (summary["utterances"], summary["speakers"], summary["words"]) == (32, 6, 128)
    assert (summary["labels"]["sil"], list(summary["unknown_words"])) == (64, ["okay"])
    assert summary["hours"] * 3600 == pytest.approx(
        sum(soundfile.info(x).duration for x in corpus.rglob("*.wav"))
    )
    folder = shutil.copytree(corpus, tmp_path / "corpus") / "train/train_speaker0"
    write(folder / "u0.wav", "not audio")
    write(folder / "u2.lab", "0 x a")
    (folder / "u4.txt").unlink()
    soundfile.write(folder / "u6.wav", np.full(32000, np.nan), 16000, "FLOAT")
    printed = command("inspect", tmp_path / "corpus", status=1)
    assert "Faults: 4" in printed.out
    for fault in (
        "u0.wav: cannot be read",
        "u2.lab, line 1",
        "u4.wav: has no transcript",
        "u6.wav: the audio holds",
    ):
        assert fault in printed.err
