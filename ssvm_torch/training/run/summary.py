"""What TensorBoard shows of a finished run: its row in the HParams tab, and some dev utterances.

The tab takes its columns from the rows of all runs, as long as none of them declares columns of its
own. Every curve in a row's folder becomes a column, so the row has a folder to itself.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_BLOB_SEQUENCE
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import summary

from ssvm_torch.corpora import Utterance
from ssvm_torch.files import staged
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.schema import leaves
from ssvm_torch.training.events import EventFile
from ssvm_torch.training.modules.figures import first_samples
from ssvm_torch.training.settings import Settings

_FILE = "result/events.out.tfevents.result"  # one name, so that a resumed run replaces its row
_UTTERANCES = 3
_SECONDS = 15  # the longest clip


def write_summary(
    settings: Settings,
    metrics: dict[str, float],
    dev: Errors | None,
    utterances: Sequence[Utterance],
) -> None:
    """`utterances` has those that `dev` has counted."""
    with staged(settings.curves / _FILE) as temporary:
        events = EventFile(temporary)
        events.add_summary(hparams_pb(_columns(settings), trial_id=""))  # the run's name, then
        for name, value in metrics.items():
            events.add_summary(summary.scalar(_tag(name), value), 0)
        if dev is not None:
            _add_utterances(events, dev, utterances)
        events.flush()


def _columns(settings: Settings) -> dict[str, Any]:
    """The tab takes numbers, truth values and valid text."""
    columns = {}
    for key, value in leaves(settings.to_dict()).items():
        if not isinstance(value, bool | int | float | str):
            value = json.dumps(value, ensure_ascii=False, default=str)
        if key not in ("run_dir", "resume"):
            columns[_valid(key)] = _valid(value) if isinstance(value, str) else value
    return columns


def _valid(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def _tag(metric: str) -> str:
    """At first the tab shows only five metrics, in alphabetical order, so the main ones lead."""
    main = metric in ("dev/per", "dev/wer", "test/per", "test/wer")
    return f"final/{metric}" if main else f"other/{metric}"


def _add_utterances(events: EventFile, dev: Errors, utterances: Sequence[Utterance]) -> None:
    decoded = dict(zip(dev.names, dev.pairs, strict=True))
    chosen = _spread([x for x in utterances if x.name in decoded])
    for number, utterance in enumerate(chosen, 1):
        reference, hypothesis = (" ".join(x) for x in decoded[utterance.name])
        lines = [utterance.name, f"Reference: {reference}", f"Hypothesis: {hypothesis}"]
        tag = f"dev/utterance_{number}"
        events.add_summary(summary.text(tag, "\n\n".join(map(_as_text, lines))), 0)
        if utterance.width is None:  # otherwise the corpus has features in place of audio
            _add_audio(events, tag, utterance, " | ".join(lines))


def _add_audio(events: EventFile, tag: str, utterance: Utterance, heading: str) -> None:
    """The heading stands above the player, as plain text."""
    samples, rate = first_samples(utterance, _SECONDS)
    if len(samples) < 2:  # which torch cannot encode
        return
    if utterance.duration > _SECONDS:
        heading = f"The first {_SECONDS} s of {heading}"
    clip = summary.audio(tag, np.clip(samples, -1, 1), rate)
    metadata = clip.value[0].metadata
    metadata.display_name = _valid(heading)
    # Without these two, TensorBoard's loader replaces the metadata with its own.
    metadata.plugin_data.plugin_name = "audio"
    metadata.data_class = DATA_CLASS_BLOB_SEQUENCE
    events.add_summary(clip, 0)


def _spread(utterances: list[Utterance]) -> list[Utterance]:
    """A few from all over the set, and the same in each run. Short ones can be heard whole."""
    pool = [x for x in utterances if x.duration <= _SECONDS] or utterances
    count = min(_UTTERANCES, len(pool))
    return [pool[place * len(pool) // count] for place in range(count)]


def _as_text(text: str) -> str:
    """Markdown shows this as it is written, and finds no link, picture or emphasis in it."""
    return "".join(x if x.isalnum() or x == " " else f"&#{ord(x)};" for x in text)
