"""Works through many recordings on all threads, with each one's speaker transform."""

import contextlib
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from torch import Tensor
from tqdm import tqdm

from ssvm_torch.errors import InputError
from ssvm_torch.formats.source import Source
from ssvm_torch.recognizer import Recognizer, Speaker

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@contextlib.contextmanager
def on_all_threads(
    model: Recognizer,
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    title: str | None,
) -> Iterator[Iterator[_Result]]:
    """Gives the results in order. With a title, a terminal shows a progress bar.

    The threads end with the block, also where a notebook keeps an exception and its frames.
    """

    def results() -> Generator[_Result, None, None]:
        yield from model.acoustic.map(function, items)

    with (
        contextlib.closing(results()) as found,
        tqdm(found, title, len(items), leave=False, disable=None if title else True) as bar,
    ):
        yield iter(bar)


def fit_speakers(
    model: Recognizer, recordings: Iterable[tuple[Hashable, Path | Source]]
) -> dict[Hashable, Speaker]:
    """A speaker for the recordings of each key. A model that adapts to none gives none."""
    if model.adaptation is None or not model.adaptation.by_speaker:
        return {}
    groups: dict[Hashable, list[Path | Source]] = {}
    for key, source in recordings:
        groups.setdefault(key, []).append(source)

    def readable(key: Hashable) -> Iterator[Tensor]:
        for source in groups[key]:
            with contextlib.suppress(InputError):  # it is reported when it is decoded or aligned
                yield from model.listener.speaker_features(source, None)

    def fit(key: Hashable) -> Speaker:
        return model.speaker_from_features(readable(key))

    with on_all_threads(model, fit, list(groups), "Adapting") as speakers:
        return dict(zip(groups, speakers, strict=True))
