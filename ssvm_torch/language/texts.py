"""Plain text as the sentences that a language model learns from, or is measured on."""

import functools
import itertools
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ssvm_torch.errors import InputError
from ssvm_torch.formats.fields import to_entry
from ssvm_torch.formats.text import read_text, split_lines
from ssvm_torch.language.lexicon import UNKNOWN, Lexicon, may_hold_tag
from ssvm_torch.language.ngrams import BEGIN, END, Sentences

log = logging.getLogger(__name__)

_SPECIAL = (UNKNOWN, BEGIN, END)
_NAMED_LINES = 5  # so many must begin with a name before it is taken for an utterance's


def read_sentences(paths: Sequence[Path]) -> Sentences:
    """Each line that has words is a sentence."""
    lines = (line for path in paths for line in _read_lines(path))
    sentences = to_sentences(tqdm(lines, "Reading", unit=" lines", leave=False, disable=None))
    if not len(sentences.tokens):
        raise InputError(f"{', '.join(map(str, paths))}: there are no words")
    return sentences


def to_sentences(lines: Iterable[str]) -> Sentences:
    """Normalises lines as transcripts are, and leaves out those with no words."""
    lexicon = Lexicon({})

    def words_of(text: str) -> list[str]:
        words = map(to_entry, lexicon.lower_case(text))  # as they will be read from an ARPA file
        return [x for x in words if x not in (BEGIN, END)]

    cached = functools.lru_cache(1 << 18)(words_of)

    def sentence(line: str) -> list[str]:
        if may_hold_tag(line):
            return words_of(line)
        return [word for token in line.split() for word in cached(token)]

    return Sentences.of(filter(None, map(sentence, lines)), _SPECIAL)


def _read_lines(path: Path) -> Iterator[str]:
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name the text files in it, as in {path / '*.txt'}")
    text = read_text(path)
    if re.search(r"\\data\\\s+ngram ", text):
        raise InputError(f"{path}: is an ARPA model, not text; to mix with it, give it as --mix")
    first = [x[0] for x in itertools.islice(filter(None, map(str.split, split_lines(text))), 100)]
    if not first:
        log.warning("%s is empty", path)
    if len(set(first)) == len(first) >= _NAMED_LINES and all(re.search(r"\d", x) for x in first):
        log.warning(
            "%s: its lines seem to begin with names, such as %s, which will count as words",
            path,
            first[0],
        )
    return split_lines(text)


def set_aside(sentences: Sentences, share: float) -> tuple[Sentences, Sentences]:
    """The rest, and a share of the sentences, rounded down. It is random, but always the same."""
    numbers = sentences.begins.cumsum(dtype=np.int32) - 1
    total = int(numbers[-1]) + 1
    chosen = (np.random.default_rng(0).permutation(total) < int(share * total))[numbers]
    return _part(sentences, ~chosen), _part(sentences, chosen)


def _part(sentences: Sentences, chosen: np.ndarray) -> Sentences:
    """With only the words that it uses, since a model of it must not know the others."""
    tokens = sentences.tokens[chosen]
    used = np.array([x in _SPECIAL for x in sentences.words])
    used[tokens] = True
    numbers = used.cumsum(dtype=np.int32) - 1
    return Sentences(list(itertools.compress(sentences.words, used)), numbers[tokens])
