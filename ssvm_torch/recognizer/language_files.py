"""A word model's lexicon, language model and graph, as files of its folder."""

import contextlib
import dataclasses
import gzip
import logging
import unicodedata
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors.torch import load_file
from safetensors.torch import save as to_bytes

from ssvm_torch.files import checksum
from ssvm_torch.formats.arpa import arpa_lines, parse_arpa, read_arpa
from ssvm_torch.formats.lexicon import read_lexicon, to_lexicon
from ssvm_torch.formats.ngram_table import Ngrams, NgramTable
from ssvm_torch.language.graphs import PhoneGraph
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.recognizer.graph_checks import check_graph, spells
from ssvm_torch.recognizer.language import Language

log = logging.getLogger(__name__)

_LEXICON, LANGUAGE_MODEL, _GRAPH = "lexicon.txt", "language_model.arpa", "graph.safetensors"
LETTERS = "letter_to_sound.safetensors"


class StoredNgrams(NgramTable):
    """The bytes of an ARPA file that `write_language` wrote. They are parsed on first use.

    Decoding needs only the graph. The bytes are held because the folder may be gone by then.
    """

    def __init__(self, data: bytes, path: Path) -> None:
        self.data, self.path = data, path

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__") and "codes" not in vars(self):
            text = unicodedata.normalize("NFC", self.data.decode("utf-8"))
            vars(self).update(vars(parse_arpa(text, self.path)))
        return object.__getattribute__(self, name)


def read_language(folder: Path, checksums: Mapping[str, int]) -> tuple[Lexicon, Ngrams, PhoneGraph]:
    """The graph's tensors are mapped from their file, not copied."""
    lexicon = Lexicon(read_lexicon(folder / _LEXICON))
    ngrams = read_stored_ngrams(folder, checksums)
    if LANGUAGE_MODEL in checksums and not isinstance(ngrams, StoredNgrams):
        log.warning(
            "%s has been edited, but decoding uses the graph of the saved one. To use the edit, "
            "give the file as --language-model, or call model.set_language()",
            folder / LANGUAGE_MODEL,
        )
    return lexicon, ngrams, PhoneGraph(**load_file(folder / _GRAPH))


def read_compact_language(folder: Path) -> tuple[Lexicon, Ngrams]:
    """The shipped model's texts are compressed, and it has no graph."""
    path = folder / f"{LANGUAGE_MODEL}.gz"
    ngrams = StoredNgrams(gzip.decompress(path.read_bytes()), path)
    return Lexicon(read_lexicon(folder / f"{_LEXICON}.gz")), ngrams


def read_stored_ngrams(folder: Path, checksums: Mapping[str, int]) -> Ngrams:
    """A file that is not known to be as it was saved is parsed now, so that any fault shows."""
    path = folder / LANGUAGE_MODEL
    with contextlib.suppress(OSError, KeyError):
        if checksums[LANGUAGE_MODEL] == zlib.crc32(data := path.read_bytes()):
            return StoredNgrams(data, path)
    return read_arpa(path)


def write_ngrams(folder: Path, ngrams: Ngrams) -> None:
    if isinstance(ngrams, StoredNgrams):
        (folder / LANGUAGE_MODEL).write_bytes(ngrams.data)
    else:
        with (folder / LANGUAGE_MODEL).open("w", encoding="utf-8") as file:
            file.writelines(arpa_lines(ngrams))


def checked(language: Language, folder: Path, checksums: Mapping[str, int]) -> Language:
    """A language that was read from a folder, without its graph if the lexicon has been edited.

    A graph knows words by their places in the lexicon, so one more line would shift all the rest.
    """
    graph = language.graph
    phones = language.compiler.phones
    path = folder / _LEXICON
    assert graph is not None
    check_graph(graph, len(phones), language.tying.size)
    if _LEXICON in checksums:
        intact = checksum(path) == checksums[_LEXICON]
    else:  # before format 4
        intact = spells(graph, language.lexicon, phones)
    return language if intact else dataclasses.replace(language, graph=None)


def write_language(folder: Path, language: Language) -> None:
    (folder / _LEXICON).write_text(to_lexicon(language.lexicon.entries), encoding="utf-8")
    write_ngrams(folder, language.ngrams)
    (folder / _GRAPH).write_bytes(to_bytes(language.decoder.graph._asdict()))
    if language.letter_to_sound is not None:
        language.letter_to_sound.write(folder / LETTERS)
