"""Hot words, in the forms in which a user gives them."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

from ssvm_torch.errors import InputError
from ssvm_torch.formats.hotwords import read_hotwords
from ssvm_torch.language.ctc_decoder import HOTWORD_WEIGHT
from ssvm_torch.language.ctc_vocabulary import File, weighted_phrases

X = TypeVar("X")

Hotwords = File | Iterable[str] | Mapping[str, float]


def with_hotwords(given: Hotwords, use: Callable[[dict[str, float]], X]) -> X:
    """What `use` makes of the phrases and their weights. Its errors then name any file."""
    if not isinstance(given, str | os.PathLike):
        return use(weighted_phrases(given, HOTWORD_WEIGHT))
    listed = read_hotwords(Path(given).expanduser())
    try:
        return with_hotwords(
            {x: HOTWORD_WEIGHT if y is None else y for x, y in listed.items()}, use
        )
    except InputError as error:
        raise InputError(f"{given}: {str(error).removeprefix('hotwords: ')}") from None
