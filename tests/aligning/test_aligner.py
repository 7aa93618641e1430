"""Aligning: the English model, guessed words, turns, doubts, and other languages."""

import csv
import itertools
import json
import random
import shutil

import numpy as np
import pytest
import soundfile
import speech
import torch
from benchmarks import aligner as measure_aligner
from matplotlib.image import imread

import ssvm_torch as ssvm
from ssvm_torch.aligning.boundaries import refine
from ssvm_torch.aligning.gaps import with_gaps
from ssvm_torch.corpora import BUILT_IN, read_corpus
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.formats.results import write_textgrid
from ssvm_torch.formats.textgrid import read_tiers
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.language import numbers
from ssvm_torch.language.ipa import nearest_english
from ssvm_torch.language.lexicon import Lexicon, Word
from ssvm_torch.recognizer import confidence, guessing
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.storage import ENGLISH


@pytest.fixture(scope="module")
def english():
    return ssvm.load("english")


@pytest.fixture(scope="module")
def sentences(real_data):
    return measure_aligner.read_timit(real_data / "timit_sample", "dr1*")


def report(out):
    with (out / "report.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_english_model_is_small_and_gives_way_to_a_folder(word_run, tmp_path, monkeypatch):
    assert sum(x.stat().st_size for x in ENGLISH.iterdir()) < 15e6
    shutil.copytree(word_run, tmp_path / "english")
    monkeypatch.chdir(tmp_path)
    assert len(ssvm.load("english").lexicon.words) < 10


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("1984", "nineteen eighty four"),
        ("1,205", "one thousand two hundred and five"),
        ("21st", "twenty first"),
        ("3.05", "three point oh five"),
        ("$2.50", "two dollars fifty"),
        ("50%", "fifty percent"),
        ("1990s", "nineteen nineties"),
        ("7:30", "seven thirty"),
        ("&", "and"),
        ("café", "cafe"),
        ("XQJ", "x. q. j."),
    ],
)
def test_numbers_and_symbols_are_spoken(english, written, spoken):
    (word,) = english.lexicon.split(written)
    assert sum(map(english.usual_phones, spoken.split()), ()) in english.pronounce(word)


def test_numbers_are_in_the_lexicons_language():
    known = {"eins", "zwei", "drei", "vier", "fünf", "sechs", "sieben", "acht", "neun", "zehn"}
    assert numbers.language_of(known.__contains__) in ("de", "de_CH")
    assert ["einundzwanzig"] in numbers.readings("21", "de")
    assert numbers.language_of({"x"}.__contains__) is None


def test_english_guesses_what_it_can(english):
    assert ("B", "L", "IH", "K", "S", "T", "ER") in english.pronounce(Word("blixter", None))
    for word in ("[laugh]", "привет"):
        assert english.pronounce(Word(word, None)) == {}


def test_letters_to_sounds_are_learned_from_any_lexicon_once(monkeypatch):
    rules = {
        "sh": "ʃ",
        "x": "k s",
        "p": "p",
        "s": "s",
        "ca": "k a",
        "ci": "θ i",
        "o": "o",
        "i": "i",
    }
    spellings = list(itertools.product(rules, repeat=3))
    random.Random(0).shuffle(spellings)
    right = {"".join(x): tuple(" ".join(map(rules.get, x)).split()) for x in spellings[:330]}
    lexicon, before = Lexicon({x: {right[x]: 1} for x in list(right)[30:]}), torch.get_rng_state()
    guesser = guessing.Guesser(lexicon)
    guesses = {x: guesser(x) for x in list(right)[:30]}
    assert sum(next(iter(y)) == right[x] for x, y in guesses.items()) >= 28
    assert torch.equal(torch.get_rng_state(), before)
    monkeypatch.setattr(guessing.LetterToSound, "learn", None)
    assert {x: guessing.Guesser(lexicon)(x) for x in guesses} == guesses


@pytest.mark.parametrize("off", [-0.02, 0, 0.02])
def test_a_boundary_moves_to_the_change(off):
    spectra = np.repeat([[0, 0], [6, 2], [2, 8], [0, 0]], 20, 0).astype(np.float32)
    times = np.array([0, 0.2 + off, 0.4 + off, 0.6 + off, 0.8])
    found = refine(times, [True, False, False, True], spectra, 0.01)
    assert found == pytest.approx([0, 0.2, 0.4, 0.6, 0.8], abs=0.007)


@pytest.mark.parametrize("seed", range(20))
def test_refined_phones_keep_their_order_and_some_length(seed):
    chance = np.random.default_rng(seed)
    times = np.append(0, chance.integers(1, 5, 30).cumsum()) * 0.01
    spectra = 9 * chance.standard_normal((round(100 * times[-1]), 3))
    found = refine(times, chance.random(30) < 0.3, spectra, 0.01)
    assert np.diff(found).min() > 0.009 and (found[0], found[-1]) == (0, times[-1])


@pytest.mark.parametrize(
    ("time", "phones", "words"),
    [
        (0, "sil a b c sil", [(2, 2.6), (2.6, 2.8)]),
        (0.3, "a b c sil", [(0, 2.6), (2.6, 2.8)]),
        (0.57, "a b sil c sil", [(0, 0.57), (2.57, 2.8)]),
        (0.78, "a b c sil", [(0, 0.6), (0.6, 0.78)]),
        (1, "a b c sil", [(0, 0.6), (0.6, 0.8)]),
    ],
)
def test_digital_silence_is_put_back_between_words(time, phones, words):
    tier = to_tier(["a", "b", "c", "sil"], [0, 2, 6, 8], 0.1, 1)
    short = Transcription(tier, (Interval(0, 0.6, "ab"), Interval(0.6, 0.8, "c")), 1)
    whole = with_gaps(short, [(time, 2)], 3)
    assert [x.label for x in whole.phones] == phones.split() and whole.phones[-1].end == 3
    assert [x[:2] for x in whole.words] == words


def test_a_fit_lies_between_garbage_and_the_best_state():
    emissions = torch.tensor([[0.8, 0.1, 0.1, 1]]).log().repeat(4, 1)
    found = confidence.fits(emissions, torch.tensor([0, 1, -1, 0]), 1, 1, 0.01)
    assert found.gained / found.possible == pytest.approx([1, np.log(0.3) / np.log(2.4), 1])
    assert found.of_word(0, 0.01) > 0.99 and found.of_word(0.01, 0.02) < 0.01
    assert found.of_word(0.02, 0.03) == 0


def test_english_finds_word_boundaries_through_zeros_and_misspellings(english, sentences):
    chance, zeros, errors = random.Random(0), np.zeros(48000, np.float32), []
    for samples, words, times in sentences:
        gated = samples.copy()
        gated[: round(times[0, 0] * 16000)] = gated[round(times[-1, 1] * 16000) :] = 0
        cases = [
            (samples, words, times),
            (np.concatenate([zeros, samples, zeros]), words, times + 3),
            (np.append(zeros, gated), words, times + 3),
            (samples, [measure_aligner.misspelt(x, chance) for x in words], times),
        ]
        errors.append(
            [np.abs([x[:2] for x in english.align(a, b).words] - c).mean() for a, b, c in cases]
        )
    assert (1000 * np.mean(errors, 0) < [18.5, 25, 25, 30]).all()


def test_a_wrong_or_partial_transcript_is_suspect(english, sentences):
    def suspects(texts):
        results = (english.align(x.samples, text) for x, text in zip(sentences, texts, strict=True))
        return sum(x.confidence < confidence.SUSPECT for x in results)

    texts = [x.words for x in sentences]
    assert suspects(texts) <= 1
    assert suspects(texts[1:] + texts[:1]) >= 19
    assert suspects([x[: len(x) // 2] for x in texts]) >= 17


def test_english_decodes_and_is_saved_whole(english, sentences, real_data, tmp_path):
    errors = Errors(english)
    for u in read_corpus(real_data / "mini_librispeech/dev-clean-6").utterances[::60]:
        errors.add(u, english.transcribe(u.source))
    assert errors.rates()["wer"] < 60
    found = english.transcribe(sentences[0].samples)
    english.save(tmp_path / "copy")
    copy, text = ssvm.load(tmp_path / "copy"), "she hadd your darkk suit"
    assert copy.transcribe(sentences[0].samples) == found
    assert (
        copy.align(sentences[0].samples, text).phones
        == english.align(sentences[0].samples, text).phones
    )


def test_guesses_are_listed_and_can_be_corrected(command, sentences, tmp_path):
    (corpus := tmp_path / "corpus").mkdir()
    soundfile.write(corpus / "a.wav", sentences[0].samples, 16000)
    (corpus / "a.txt").write_text("[breath] She had your dark suit in greesy wash water all year.")
    command("align", "english", corpus / "a.wav", "--out", tmp_path / "first")
    assert list(read_lexicon(tmp_path / "first/guessed.dict")) == ["greesy"]
    assert report(tmp_path / "first")[0]["unknown_words"] == "[breath] greesy"
    (added := tmp_path / "mine.dict").write_text("greesy G R IY1 ZH IY0")
    command("align", "english", corpus, "--out", tmp_path / "second", "--add-words", added)
    assert "ZH" in [x.label for x in read_tiers(tmp_path / "second/a.TextGrid")["phones"]]
    assert not (tmp_path / "second/guessed.dict").exists()


@pytest.fixture
def talk(tmp_path):
    """Two speakers' turns, with an untranscribed stretch, and each word's true start."""
    (root := tmp_path / "talk").mkdir()
    chance, parts, tiers, starts = np.random.default_rng(1), [], {"Ann": [], "=Bob": []}, []
    for name, word in [("Ann", "bake"), (None, "okay"), ("=Bob", "ab"), ("Ann", "eb")]:
        samples, phones = speech.say(["sil", *speech.WORDS[word].split(), "sil"], chance)
        start = sum(map(len, parts)) / 16000
        parts.append(samples)
        if name:
            tiers[name].append(Interval(start, sum(map(len, parts)) / 16000, word))
            starts.append(start + phones[1][0])
    tiers["=Bob"][0] = (turn := tiers["=Bob"][0])._replace(end=turn.end + 0.03)  # an overlap
    soundfile.write(root / "talk.wav", np.concatenate(parts), 16000)
    write_textgrid(root / "talk.TextGrid", sum(map(len, parts)) / 16000, tiers)
    return root, starts


def test_turns_are_written_on_the_recordings_clock(command, word_run, talk, tmp_path):
    (root, starts), out = talk, tmp_path / "out"
    command("align", word_run, root / "talk.wav", "--out", out, "--plot")
    tiers = read_tiers(out / "talk.TextGrid")
    assert list(tiers) == ["Ann - words", "Ann - phones", "=Bob - words", "=Bob - phones"]
    words = sorted((x.start, x.label) for k in tiers if "words" in k for x in tiers[k] if x.label)
    assert [x for _, x in words] == ["bake", "ab", "eb"]
    assert [x for x, _ in words] == pytest.approx(starts, abs=0.03)
    assert {x[-1].end for x in tiers.values()} == {soundfile.info(root / "talk.wav").duration}
    pixels = imread(out / "talk.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.1).mean() > 0.1  # the spectrogram is all that has colour
    rows = report(out)
    assert list(rows[0]) == [
        "id",
        "speaker",
        "start",
        "end",
        "confidence",
        "suspect",
        "unknown_words",
    ]
    assert sorted(x["speaker"] for x in rows) == ["'=Bob", "Ann", "Ann"]
    assert [x["confidence"] for x in rows] == sorted(x["confidence"] for x in rows)

    command("align", word_run, root, "--out", out, "--format", "ctm", "--overwrite")
    lines = [x.split() for x in (out / "talk.ctm").read_text().splitlines()]
    assert [(x[1], x[4]) for x in lines] == [("Ann", "bake"), ("Ann", "eb"), ("=Bob", "ab")]
    assert all(0 <= float(x[5]) <= 1 for x in lines)


def test_a_turn_that_fails_leaves_the_others(command, word_run, talk, tmp_path):
    (root, _), out = talk, tmp_path / "out"
    (root / "talk.TextGrid").unlink()
    (root / "talk.srt").write_text(
        "0:00:00 --> 0:00:00,5\nbake\n\n0:00:01 --> 0:00:01,02\nokay okay\n"
    )
    assert (
        "do not fit"
        in command("align", word_run, root, "--out", out, "--format=json", "--strict", status=1).err
    )
    assert [x["label"] for x in json.loads((out / "talk.json").read_text())["words"]] == ["bake"]
    assert [report(out)[0][x] for x in ("start", "confidence", "suspect")] == [
        "1.000",
        "0.000",
        "1",
    ]


def test_a_recordings_own_transcript_is_never_overwritten(command, word_run, talk):
    printed = command(
        "align", word_run, talk[0] / "talk.wav", "--out", talk[0], "--overwrite", status=1
    )
    assert "never written to" in printed.err


@pytest.mark.parametrize(
    ("phones", "right"),
    [
        ("t͡ʃʰ aː ã ɾ ç ŋ̊ aɪ ы", "CH AA AA D HH NG AY"),
        ("tS @ N {", "CH AH NG AE"),
        ("ah0 y jh ax n", "AH Y JH AH N"),
    ],
)
def test_phones_have_english_neighbours(phones, right):
    assert list(nearest_english(phones.split()).values()) == right.split()


def median_error(model, utterances, texts):
    errors = []
    for u, text in zip(utterances, texts, strict=True):
        found = [x.start for x in model.align(u.source, text).phones if x.label != "sil"]
        marked = [x.start for x in u.intervals if x.label not in ("sil", "pau")]
        errors += np.abs(np.subtract(found, marked)).tolist()
    return np.median(errors)


def test_an_aligner_for_russian_starts_from_english(command, tmp_path):
    """Ten sentences, each as one word, are too few for a flat start."""
    utterances, lines = read_corpus(BUILT_IN)["dev"], []
    (root := tmp_path / "corpus").mkdir()
    symbols = {"sh": "ʃ", "sch": "ɕ", "zh": "ʒ", "ch": "tɕ", "c": "ts", "y": "ɨ", "yy": "ɨ"}
    for i, u in enumerate(utterances):
        (root / f"{i}.opus").symlink_to(u.audio)
        runs = itertools.groupby(u.labels, lambda x: x == "pau")
        words = [" ".join(symbols.get(x, x[0]) for x in run) for pause, run in runs if not pause]
        lines += [f"w{i}x{k}\t{x}\n" for k, x in enumerate(words)]
        (root / f"{i}.txt").write_text(" ".join(f"w{i}x{k}" for k in range(len(words))))
    (tmp_path / "ipa.dict").write_text("".join(lines), "utf-8")
    paths = f"data.root={root}", f"data.lexicon={tmp_path}/ipa.dict", f"run_dir={tmp_path}/run"
    assert "ʃ=SH" in command("train", "experiment=words_aligner", *paths, "em.iterations=3").err
    texts = [(root / f"{i}.txt").read_text() for i in range(len(utterances))]
    assert median_error(ssvm.load(tmp_path / "run"), utterances, texts) < 0.02


def test_an_aligner_for_other_phones_starts_flat_and_holds_nothing_out(train, corpus, tmp_path):
    table = str.maketrans("abké", "ыбкё")
    lines = (f"{word}\t{x.translate(table)}\n" for word, x in speech.WORDS.items())
    (lexicon := tmp_path / "own.dict").write_text("".join(lines), "utf-8")
    quick = "em.iterations=6", "em.flat_start_iterations=9"
    assert train("experiment=words_aligner", f"data.lexicon={lexicon}", *quick) == {}
    record = json.loads((tmp_path / "run/corpus.json").read_text())["utterances"]
    assert [x["split"] for x in record.values()] == ["train"] * 32
    utterances = read_corpus(corpus)["test"]
    assert (
        median_error(ssvm.load(tmp_path / "run"), utterances, [u.text for u in utterances]) < 0.02
    )


def test_fine_tuning_starts_from_english(command, sentences, tmp_path):
    (root := tmp_path / "corpus").mkdir()
    for i, x in enumerate(sentences[:6]):
        soundfile.write(root / f"{i}.wav", x.samples, 16000)
        (root / f"{i}.txt").write_text(" ".join(x.words))
    quick = "em.iterations=1", "data.hold_out=false"
    command("train", "init_from=english", f"data.root={root}", f"run_dir={tmp_path}/run", *quick)
    tuned, first = ssvm.load(tmp_path / "run"), sentences[0]
    assert tuned.guesser.given is not None
    assert (
        np.abs([x[:2] for x in tuned.align(first.samples, first.words).words] - first.times).mean()
        < 0.025
    )
