"""`ssvm lm` and `estimate_language_model`."""

import dataclasses
import gzip
import json
import math
import shutil
import subprocess
from pathlib import Path

import pytest
from plain_ngrams import random_sentences, worst_total

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.formats import arpa
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.language.ngrams import sentence_score
from ssvm_torch.language.texts import read_sentences, set_aside


def write(name, sentences):
    Path(name).write_text("".join(f"{' '.join(x)}\n" for x in sentences), "utf-8")


@pytest.fixture(autouse=True)
def texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("text.txt", random_sentences(120))
    write("dev.txt", random_sentences(20, words=6, seed=1))


def test_the_command_prints_the_functions_report(command):
    report = ssvm.estimate_language_model("text.txt", "a.arpa.gz")
    printed = command("lm", "text.txt", "--out", "b.arpa.gz", "--json")
    assert json.loads(printed.out) == dataclasses.asdict(report)
    assert Path("a.arpa.gz").read_bytes() == Path("b.arpa.gz").read_bytes()
    printed = command("lm", "text.txt", "--out", "new/c.arpa")
    assert f"Perplexity: {report.perplexity:.2f}" in printed.out and not printed.err
    assert gzip.decompress(Path("a.arpa.gz").read_bytes()) == Path("new/c.arpa").read_bytes()
    assert report.ngrams == [read_arpa(Path("a.arpa.gz")).count(n) for n in (1, 2, 3)]
    assert report.sentences == 120 and report.words == len(Path("text.txt").read_text().split())


@pytest.mark.parametrize("mixed", [False, True])
def test_the_perplexity_is_that_of_the_written_file(mixed):
    write("other.txt", [["w5", "w4", "w3", "w2"]] * 9)
    held = [*random_sentences(20, words=6, seed=1), ["w5", "w4", "w3", "w2"]]
    write("dev.txt", held)
    ssvm.estimate_language_model("other.txt", "other.arpa", 2)
    mix = "other.arpa" if mixed else None
    report = ssvm.estimate_language_model("text.txt", "lm.arpa", mix=mix, held_out="dev.txt")
    ngrams = read_arpa(Path("lm.arpa"))
    total = sum(sentence_score(ngrams, x) for x in held)
    assert report.perplexity == pytest.approx(math.exp(-total / sum(len(x) + 1 for x in held)))
    assert worst_total(ngrams) < 1e-6
    assert 0.01 < report.weight < 0.99 if mixed else report.weight is None


@pytest.mark.parametrize("mix", [None, "other.arpa"])
def test_a_share_is_measured_by_a_model_of_the_rest_and_still_learned_from(mix):
    ssvm.estimate_language_model("dev.txt", "other.arpa")
    parts = set_aside(read_sentences([Path("text.txt")]), 0.25)
    for name, part in zip(["rest.txt", "held.txt"], parts, strict=True):
        Path(name).write_text(" ".join(part.words[x] for x in part.tokens).replace("</s>", "\n"))
    shared = ssvm.estimate_language_model("text.txt", "a.arpa", mix=mix, held_out_share=0.25)
    apart = ssvm.estimate_language_model("rest.txt", "b.arpa", mix=mix, held_out="held.txt")
    assert shared.perplexity == pytest.approx(apart.perplexity)
    assert shared.unknown_words == apart.unknown_words != {}
    assert shared.weight == apart.weight
    whole = ssvm.estimate_language_model(
        "text.txt", "c.arpa", mix=mix, weight=shared.weight, held_out_share=0
    )
    assert whole.perplexity is None
    assert Path("a.arpa").read_bytes() == Path("c.arpa").read_bytes()


def test_unknown_words_are_counted_and_left_out_of_the_perplexity(command):
    Path("a.txt").write_text("Go left.\nGo right!")
    Path("b.txt").write_text("Go up, up, up <unk> away away")
    printed = command("lm", "a.txt", "--out", "lm.arpa", "--order", 1, "--held-out", "b.txt")
    assert "Unknown words: 6 (85.71%), led by up, away, <unk>" in printed.out
    assert f"Perplexity: {1 / (1 / 6 + 0.5 / 5):.2f}" in printed.out  # `go` and </s> are alike


def test_a_tiny_text_gives_a_model_and_says_what_it_could_not_do(command):
    ssvm.estimate_language_model("dev.txt", "other.arpa")
    Path("a.txt").write_text("yes\nno\n")
    Path("b.txt").write_text("\n")
    printed = command("lm", "a.txt", "b.txt", "--out", "lm", "--order", 5, "--mix", "other.arpa")
    for part in [
        "b.txt is empty",
        "too few sentences",
        "discounts of its 1-grams, 2-grams, 3-grams, so they are 0.5, 1 and 1.5",
        "long enough for 4-grams",
        "weigh the same",
    ]:
        assert part in printed.err
    assert "Weights: 0.5 for the text" in printed.out and "Perplexity" not in printed.out
    assert worst_total(read_arpa(Path("lm"))) < 1e-6


def test_likely_mistakes_get_a_warning(command):
    write("text", [[f"utt{i}", "yes"] for i in range(6)])
    printed = command("lm", "text", "--out", "lm.arpa", "--held-out", "text")
    assert "names, such as utt0" in printed.err and "also learned from" in printed.err


def test_a_text_reads_the_same_however_it_was_saved():
    Path("a.txt").write_text("café ΐ\nl'été\n", "utf-8")
    Path("b.txt").write_bytes("CAFE\u0301,\xa0Ϊ\u0301\r\n\r\n".encode("utf-16"))
    Path("c.gz").write_bytes(gzip.compress("\tL’été.".encode("utf-8-sig")))
    ssvm.estimate_language_model("a.txt", "a.arpa")
    ssvm.estimate_language_model(iter(["b.txt", Path("c.gz")]), "b.arpa")
    assert Path("a.arpa").read_bytes() == Path("b.arpa").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lost.txt", "lost.txt: No such file"),
        (".", "is a folder"),
        ("text.txt --out dev.txt/lm.arpa", "dev.txt is a file"),
        ("marks.txt", "marks.txt: there are no words"),
        ("latin.txt", "latin.txt, line 2: not UTF-8"),
        ("old.arpa", "old.arpa: is an ARPA model"),
        ("text.txt --mix dev.txt", "dev.txt: not an ARPA"),
        ("text.txt --held-out marks.txt", "marks.txt: there are no words"),
        ("text.txt --order 0", "order must be from 1 to 64"),
        ("text.txt --weight 0.5", "needs a model to mix with"),
        ("text.txt --mix old.arpa --weight 1", "below 1"),
        ("text.txt --mix old.arpa --weight nan", "below 1"),
        ("text.txt --held-out-share 5", "below 1"),
        ("text.txt --out old.arpa", "old.arpa: already exists"),
        ("text.txt --out text.txt --overwrite", "is one of the texts"),
        ("text.txt --held-out dev.txt --out dev.txt --overwrite", "is one of the texts"),
        ("text.txt --out . --overwrite", "is not a file"),
        ("text.txt --out lm.arpa.xz", "end its name in .arpa"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(command, arguments, message):
    Path("marks.txt").write_text("* * *\n...\n")
    Path("latin.txt").write_bytes(b"one\ncaf\xe9\n")
    Path("old.arpa").write_text("\\data\\\nngram 1=1\n\\1-grams:\n0 a\n\\end\\\n")
    before = {x: x.read_bytes() for x in Path().iterdir()}
    printed = command("lm", "--out", "lm.arpa", *arguments.split(), status=1)
    assert message in printed.err and printed.err.count("\n") == 1
    assert {x: x.read_bytes() for x in Path().iterdir()} == before


def test_arguments_that_only_a_program_can_get_wrong():
    with pytest.raises(InputError, match="at least one file"):
        ssvm.estimate_language_model([], "lm.arpa")
    with pytest.raises(InputError, match="not both"):
        ssvm.estimate_language_model("text.txt", "lm.arpa", held_out="dev.txt", held_out_share=0.1)


def test_a_model_is_replaced_only_by_a_whole_one(command, monkeypatch):
    Path("lm.arpa.gz").write_text("earlier")

    def interrupted(ngrams):
        yield "\\data\\\n"
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(arpa, "arpa_lines", interrupted)
        command("lm", "text.txt", "--out", "lm.arpa.gz", "--overwrite", status=130)
    assert Path("lm.arpa.gz").read_text() == "earlier" and len(list(Path().iterdir())) == 3
    command("lm", "text.txt", "--out", "lm.arpa.gz", "--overwrite")
    assert read_arpa(Path("lm.arpa.gz")).order == 3


def test_a_word_model_decodes_with_it(command, corpus, word_run):
    command("lm", *sorted(corpus.glob("train/*/*.txt")), "--out", "lm.arpa.gz")
    audio = corpus / "train/train_speaker0/u0.wav"
    printed = command("decode", word_run, audio, "--language-model", "lm.arpa.gz")
    assert printed.out.split()[-4:] == audio.with_suffix(".txt").read_text("utf-8").split()


@pytest.mark.skipif(not shutil.which("lmplz"), reason="KenLM's lmplz is not on the PATH")
def test_the_model_is_kenlms():
    ssvm.estimate_language_model("text.txt", "ours.arpa")
    options = "-o 3 -S 50M -T . --text text.txt --arpa theirs.arpa"
    subprocess.run(["lmplz", *options.split()], check=True, capture_output=True)
    ours, theirs = (dict(read_arpa(Path(x)).items()) for x in ("ours.arpa", "theirs.arpa"))
    assert ours.pop(("<s>",))[1] == pytest.approx(theirs.pop(("<s>",))[1], abs=1e-5)
    assert ours.keys() == theirs.keys()
    for words, values in ours.items():
        assert values == pytest.approx(theirs[words], abs=1e-5)
