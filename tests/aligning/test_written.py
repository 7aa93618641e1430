"""Texts as people write them: offsets, speakers' labels, possessives and written forms."""

import unicodedata

import pytest

import ssvm_torch as ssvm
from ssvm_torch.aligning.written import breaks, words_of
from ssvm_torch.formats.interviews import without_labels
from ssvm_torch.formats.subtitles import Cue, read_subtitles, to_srt, to_vtt
from ssvm_torch.language.lexicon import Lexicon


@pytest.fixture(scope="module")
def search():
    return ssvm.load("english").searcher


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("“The raps—and\nthe door!”", ["The", "raps", "and", "the", "door"]),
        ("<s> s isn’t [long \n pause] </s>", ["s", "isn’t", "[long \n pause]"]),
        (
            unicodedata.normalize("NFD", "é, 한글 e"),
            unicodedata.normalize("NFD", "é 한글 e").split(),
        ),
        ("ANN: ANN is\n[0:03] BOB: B 3", ["ANN", "is", "B", "3"]),
        ("Mail (a.b@c.org) for $2 Million.", ["Mail", "a.b@c.org", "for", "$2 Million"]),
        ("[see www.a.com] well-meant", ["[see www.a.com]", "well", "meant"]),
    ],
)
def test_offsets_are_those_of_the_text_as_written(search, text, parts):
    words, offsets = words_of(text, search.split)
    assert len(words) == len(parts) and [text[a:b] for a, b in offsets] == parts
    assert text[: offsets[0][0]] in ("", "“", "<s> ", "ANN: ")


def test_punctuation_and_line_breaks_are_breaks():
    text = "a b, c\nd-e"
    assert breaks(text, words_of(text, Lexicon({}).split)[1]) == [False, False, True, True, False]


@pytest.mark.parametrize(
    ("text", "spoken"),
    [
        ("INTERVIEWER: Why?\n[00:00:02] ANN: Because.", "Why? Because."),
        ("Ann: Hello.\nDr. Bob Lee: Hello\nto you.\nAnn: Well.", "Hello. Hello to you. Well."),
        ("Speaker 1: Yes (12:03) indeed #00:12:05-3#\nSpeaker 2: No", "Yes indeed No"),
        ("00:01:02 Ann: Yes.\nAnd more.", "Yes. And more."),
        ("Ann Lee  0:03\nYes.\n\n1:15\nNo.", "Yes. No."),
        ("Note: this stays.\nSo does this.", None),
        ("10:30 is when he said: go", None),
        ("CHAPTER ONE: THE END", None),
        ("He said: go.\nHe said: stay.", None),
    ],
)
def test_labels_and_time_stamps_are_not_words(text, spoken):
    blanked = without_labels(text)
    assert len(blanked) == len(text) and blanked.split() == (spoken or text).split()


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("VIII", "the eighth"),
        ("IV", "four"),
        ("XI", "eleven"),
        ("MCMXCIV", "nineteen ninety four"),
        ("$2 million", "two million dollars"),
        ("£1.5bn", "one point five billion pounds"),
        ("5km", "five kilometers"),
        ("oz", "ounces"),
        ("20°C", "twenty degrees celsius"),
        ("90km/h", "ninety kilometers per hour"),
        ("1/2", "half"),
        ("3/4", "three quarters"),
        ("2½", "two and a half"),
        ("anna@example.com", "anna at example dot com"),
        ("www.bbc.org/news", "w. w. w. dot b. b. c. dot org slash news"),
        ("EM398", "e. m. three nine eight"),
        ("A320", "a. three hundred twenty"),
    ],
)
def test_a_written_form_has_its_spoken_ones(search, written, spoken):
    (word,) = search.split(written)
    phones = sum(map(search.language.usual_phones, spoken.split()), ())
    assert phones in search.language.pronounce(word, True)


@pytest.mark.parametrize(
    ("written", "phones"),
    [
        ("choir's", "K W AY ER Z"),
        ("yacht’s", "Y AA T S"),
        ("Quiche's", "K IY SH IH Z"),
        ("quiches", "K IY SH IH Z"),
        ("epitomes", "IH P IH T AH M IY Z"),
    ],
)
def test_possessives_and_plurals_come_from_their_stems(search, written, phones):
    (word,) = search.split(written)
    guesses = search.language.pronounce(word, True)
    assert word.entry is None and max(guesses, key=guesses.get) == tuple(phones.split())


@pytest.mark.parametrize(("suffix", "write"), [("srt", to_srt), ("vtt", to_vtt)])
def test_text_stays_text_in_a_cue(tmp_path, suffix, write):
    text = "<i>a</i> {\\an8} & b\n00:00:05,000 --> 00:00:06,000"
    (path := tmp_path / f"a.{suffix}").write_text(write([Cue(3661.5, 3662, f"{text}\n\nc\x1b")]))
    ((cue,),) = read_subtitles(path).values()
    assert cue[1:3] == (3661.5, 3662) and path.read_text().count("-->") == 1
    assert "<i>" not in path.read_text() and cue.label == f"{text}\nc"
