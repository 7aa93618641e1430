"""Lexicons as people write them, and finding their words in a text."""

import pytest
from real_files import folder

from ssvm_torch.formats.lexicon import JOINER, read_lexicon, to_lexicon
from ssvm_torch.language.lexicon import Lexicon


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("barn\tb # n", {"barn": "b # n"}),
        ("old OW L D # abbrev", {"old": "OW L D"}),
        ("new\tn u\nnew york\tn u j", {"new": "n u", f"new{JOINER}york": "n u j"}),
        ("cat,K AE T\ndog,D AO G", {"cat": "K AE T", "dog": "D AO G"}),
        ("cat , K AE T\n,\ndog , D AO G", {"cat": "K AE T", "dog": "D AO G"}),
        ("a,A\nb,B\nnew york,n u", {"a": "A", "b": "B", f"new{JOINER}york": "n u"}),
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
