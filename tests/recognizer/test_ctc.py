"""CTC models in use: decoding, language models, hot words, aligning, and their folders."""

import copy
import csv
import json
import math
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import speech
import torch
from praatio import textgrid

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.features import StoredFeatures
from ssvm_torch.recognizer import CtcRecognizer
from ssvm_torch.scorers import Linear

ARPA = (
    "\\data\\\nngram 1=5\n\\1-grams:\n-99 <s>\n-0.6 </s>\n-0.4 the\n-0.5 cat\n-2.5 cut\n\\end\\\n"
)
LETTERS = ["_", "|", "A", "C", "E", "H", "K", "T", "U"]


def reader(labels=LETTERS, blank=0):
    """A model whose scores are its input, with a frame every 20 ms."""
    scorer = Linear(len(labels), len(labels))
    scorer.weight.data = torch.eye(len(labels))
    parts = StoredFeatures(len(labels), 0.02), scorer, ssvm.CtcLayer(blank)
    return ssvm.Recognizer.from_modules(*parts, labels, normalize=False)


def spikes(frames, labels=LETTERS):
    return 10 * torch.eye(len(labels))[[labels.index(x) for x in frames]]


@pytest.fixture
def doubtful():
    """THE CUT, narrowly before THE CAT and THE KAT."""
    scores = spikes("THE|CUUT")
    scores[4, LETTERS.index("K")] = 8
    scores[5:7, LETTERS.index("A")] = 9.5
    return scores


@pytest.fixture
def arpa(tmp_path):
    (tmp_path / "lm.arpa").write_text(ARPA)
    return tmp_path / "lm.arpa"


def test_without_a_language_model_it_takes_the_best_path():
    model = reader(["a", "_"], blank=-1)
    scores = torch.tensor([[0.4, 0.6], [0.4, 0.6]]).log()
    assert model.transcribe(scores) == ""
    assert model.nbest(scores, 2) == ["a", ""]  # its three paths together are likelier
    assert model.transcribe(scores[:0]) == ""


@pytest.mark.parametrize("labels", [LETTERS, ["_", "▁", "▁th", "e", "▁a", "t"]])
def test_the_best_path_has_the_words_times_and_confidences_of_the_decoder(labels):
    model = reader(labels)
    for _ in range(20):
        scores = 12 * torch.eye(len(labels))[torch.randint(len(labels), (30,))] + torch.rand(30, 1)
        scores += torch.rand_like(scores)
        greedy, searched = model.transcribe(scores), model.nbest(scores, 2)[0]
        assert greedy == searched
        assert [x[:3] for x in greedy.words] == [x[:3] for x in searched.words]
        confidences = [x.confidence for x in searched.words]
        assert [x.confidence for x in greedy.words] == pytest.approx(confidences, abs=1e-5)


def test_a_language_model_a_lexicon_and_hot_words(doubtful, arpa, tmp_path):
    model = reader()
    assert model.transcribe(doubtful) == "THE CUT"
    model.set_hotwords(["kat"])
    assert model.transcribe(doubtful) == "THE KAT"
    model.set_hotwords(None)
    model.set_language(language_model=arpa)
    best = model.transcribe(doubtful)
    assert [x[:3] for x in best.words] == [(0, 0.06, "THE"), (0.08, 0.16, "CAT")]
    wanted = ssvm.CtcDecoder(LETTERS, arpa)(doubtful[None])[0][0]
    assert best.score == pytest.approx(wanted.score)
    model.lm_weight = 0.01
    assert model.transcribe(doubtful) == "THE CUT"
    (tmp_path / "words").write_text("the DH AH\nkat K AE T\n")
    model.set_language(lexicon=tmp_path / "words")
    assert model.transcribe(doubtful) == "THE KAT"
    model.beam = 1
    assert model.transcribe(doubtful) == "THE CUT"


def test_all_but_the_hot_words_is_saved_and_copied(doubtful, arpa, tmp_path):
    model = reader()
    (tmp_path / "words").write_text("the\ncat\ncut\n")
    model.set_language(tmp_path / "words", arpa)
    model.lm_weight, model.word_bonus, model.beam = 0.7, -0.5, 12
    model.spelling_penalty = 2.0
    wanted = model.nbest(doubtful, 3)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    model.set_hotwords({"kat": 30})
    model.save(tmp_path / "a")
    ssvm.load(tmp_path / "a").save(tmp_path / "b")
    for other in *copies, ssvm.load(tmp_path / "b"):
        found = other.nbest(doubtful, 3)
        assert found == wanted and other.beam == 12 and other.searcher.spelling_penalty == 2
        assert [x.score for x in found] == pytest.approx([x.score for x in wanted])
    (tmp_path / "b/language_model.arpa").unlink()
    with pytest.raises(InputError, match="language_model.arpa: No such file"):
        ssvm.load(tmp_path / "b")


def test_the_letters_of_special_tokens_spell_no_words(tmp_path, caplog):
    labels = ["<pad>", "<s>", "<unk>", "|", "S", "U", "N", "O"]
    scores = spikes("SON", labels)
    scores[1, labels.index("U")] = 9.9
    model = reader(labels)
    (tmp_path / "lm").write_text(ARPA.replace("cat", "sun"))
    model.set_language(language_model=tmp_path / "lm")
    assert model.transcribe(scores) == "SUN"
    assert [x.message for x in caplog.records] == [
        f"{tmp_path / 'lm'}: the tokens cannot spell 2 of its 3 words, such as 'the'"
    ]


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("kat\n", "THE KAT"),
        ("\ufeffthe  kat\t9\r\n\r\ntea\r\n", "THE KAT"),
        ("kat\t0,5\n", "THE CUT"),
        ("cut\t-9\t\ncaut\t-9\ncuat\t-9\n", "THE CAT"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_of_hot_words(doubtful, tmp_path, content, wanted, encoding):
    (tmp_path / "hot").write_bytes(content.encode(encoding))
    model = reader()
    model.set_hotwords(tmp_path / "hot")
    assert model.transcribe(doubtful) == wanted


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("kat\ncat\tmuch\n", "hot, line 2: the weight after the tab is 'much'"),
        ("kat\tnan\n", "hot, line 1: the weight"),
        (" \n", "hot: holds no hot words"),
        ("dog\n", "hot: the tokens cannot spell 'dog'"),
    ],
)
def test_a_faulty_file_of_hot_words(tmp_path, content, message):
    (tmp_path / "hot").write_text(content)
    with pytest.raises(InputError, match=message):
        reader().set_hotwords(tmp_path / "hot")


def test_aligning_gives_the_written_words_with_their_letters_and_pauses():
    pause = "_" * 30
    result = reader().align(spikes(f"{pause}T_HE|_C_A_T|{pause}AT{pause}"), "Thé cat, at!")
    assert result == "Thé cat at" and result.unknown == ()
    assert [x.label for x in result.phones] == ["sil", *"THECAT", "sil", *"AT", "sil"]
    assert result.phones[0].start == 0 and result.phones[-1].end == result.duration
    assert all(x.end == y.start for x, y in zip(result.phones, result.phones[1:], strict=False))
    for word, (first, end) in zip(result.words, [(30, 34), (36, 41), (72, 74)], strict=True):
        assert -0.11 < word.start - first / 50 <= 0 <= word.end - end / 50 < 0.11
    assert result.confidence > 0.9 and min(x.confidence for x in result.words) > 0.9


def test_a_word_that_cannot_be_spelt_covers_its_speech():
    result = reader().align(spikes("THE|KUKUKU|CAT"), "the 1984 cat")
    assert result.unknown == ("1984",)
    assert [x.confidence > 0.9 for x in result.words] == [True, False, True]
    assert result.words[1].start <= 0.08 and result.words[1].end >= 0.2


def test_aligning_in_subwords():
    labels = ["_", "▁", "▁th", "e", "t", "a"]
    frames = ["▁th", "_", "e", "▁", "a", "t", "_"]
    result = reader(labels).align(spikes(frames, labels), "The at")
    assert [x.label for x in result.phones] == ["th", "e", "a", "t"]


@pytest.mark.parametrize(
    ("frames", "text", "message"),
    [("CAT", "the cat", "2 words do not fit"), ("", "at", "do not fit"), ("CAT", "?", "no words")],
)
def test_what_cannot_be_aligned(frames, text, message):
    model = reader()
    model.strict_alignment = True
    with pytest.raises(InputError, match=message):
        model.align(spikes(frames), text)


def test_the_space_gives_the_ctc_loss(doubtful):
    model, lengths, targets = reader(), torch.tensor([8]), torch.tensor([[7, 5, 4, 1, 3, 2, 7]])
    ours = ssvm.cml_loss(model.space(model(doubtful[None]), lengths), ssvm.Transcript(targets))
    theirs = torch.nn.functional.ctc_loss(
        doubtful.log_softmax(1)[:, None], targets, lengths, torch.tensor([7]), reduction="sum"
    )
    assert math.isclose(ours.item(), theirs.item(), rel_tol=1e-5)


def test_threads_share_a_model(ctc_run):
    model = ssvm.load(ctc_run)
    assert isinstance(model, CtcRecognizer)
    sounds = [
        speech.say(["sil", "b", "a", "k", "a", "b", "sil"], np.random.default_rng(i))[0]
        for i in range(8)
    ]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(model.transcribe, sounds))
    assert [x.words for x in found] == [model.transcribe(x).words for x in sounds]


def test_the_commands(ctc_run, corpus, command, tmp_path):
    folder = shutil.copytree(corpus / "test", tmp_path / "test")
    audio = folder / "test_speaker0/u0.wav"
    said = ssvm.load(ctc_run).transcribe(audio)
    assert len(said.words) == 4
    assert command("decode", ctc_run, audio).out == f"u0\t{said}\n"
    assert len(command("decode", ctc_run, audio, "--nbest", 3).out.splitlines()) == 3
    for form in "json", "ctm", "textgrid":
        command("decode", ctc_run, audio, "--format", form, "--out", tmp_path / form)
    assert json.loads((tmp_path / "json/u0.json").read_text("utf-8"))["text"] == said
    grid = textgrid.openTextgrid(str(tmp_path / "textgrid/u0.TextGrid"), False)
    assert [x.label for x in grid.getTier("words").entries] == said.split()

    (tmp_path / "hot").write_text("baba\t200\n")
    assert "baba" in command("decode", ctc_run, audio, "--hotwords", tmp_path / "hot").out
    audio.with_suffix(".txt").write_text(f"{said} 42", "utf-8")
    printed = command("align", ctc_run, folder, "--out", tmp_path / "aligned")
    assert "as the tokens cannot spell them: 42" in printed.err
    with (tmp_path / "aligned/report.csv").open(encoding="utf-8") as file:
        assert sorted(x["unknown_words"] for x in csv.DictReader(file)) == ["", "", "", "42"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--format slf", "needs lattices, which a CTC model does not make"),
        ("--rescore x", "--rescore needs an HMM word model"),
        ("--add-words absent", "absent: No such file"),
        ("--beam 2.5", "cannot be 2.5"),
        ("--beam 1 --hotwords x", "give a wider --beam"),
        ("--hotwords absent", "absent: No such file"),
        ("--language-model absent", "absent: No such file"),
    ],
)
def test_flags_that_do_not_apply(ctc_run, command, tmp_path, flags, message):
    soundfile.write(tmp_path / "x.wav", np.zeros(800), 16000)
    assert message in command("decode", ctc_run, tmp_path / "x.wav", *flags.split(), status=1).err


def test_a_phone_model_takes_no_hot_words(phone_run, command):
    assert (
        "needs a model of words"
        in command("decode", phone_run, "x", "--hotwords", "y", status=1).err
    )
