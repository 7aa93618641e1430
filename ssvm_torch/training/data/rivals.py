"""Whether a run takes its rivals from a graph of words, or from a phone n-gram."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from ssvm_torch.corpora import BUILT_IN, Reading, Utterance, default_cache, read_corpus
from ssvm_torch.criteria import losses
from ssvm_torch.errors import InputError
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.settings import GradientSolver, Settings

_SMALL_VOCABULARY = 300
_ON_ANY_SPACE = (losses.hinge_loss, losses.softmax_margin_loss, losses.cml_loss)


def uses_phones(settings: Settings, train: Examples) -> bool:
    """Resolves `rivals.graph`. `auto` keeps the words wherever the phones cannot be used."""
    check_rivals(settings)
    if settings.rivals.graph != "auto":
        return settings.rivals.graph == "phones"
    return not _few_words(train.utterances) and _obstacle(settings) is None


def has_few_words(data: Any) -> bool:
    """Whether the training set of these `data` settings has. The run itself reports any faults."""
    cache = Path(str(data.cache_dir or default_cache())).expanduser()
    try:
        reading = Reading([], pipes=cache if data.allow_pipes is True else None)
        return _few_words(
            read_corpus(Path(str(data.root or BUILT_IN)).expanduser(), reading)["train"]
        )
    except (InputError, OSError):
        return False


def _few_words(utterances: Iterable[Utterance]) -> bool:
    words = {word for x in utterances for word in (x.text or "").casefold().split()}
    return len(words) <= _SMALL_VOCABULARY


def check_rivals(settings: Settings) -> None:
    if settings.rivals.graph == "phones" and (obstacle := _obstacle(settings)):
        raise InputError(f"rivals.graph=phones {obstacle}. Use rivals.graph=words")


def _obstacle(settings: Settings) -> str | None:
    if settings.model["kind"] != "words":
        return "is for word models, and this one recognises phones"
    if not isinstance(settings.solver, GradientSolver):
        return "needs a gradient solver, such as solver=adamw"
    if settings.second_pass:
        return "cannot train a second pass"
    if settings.em.fixed_components:
        return "cannot keep em.fixed_components"
    if settings.criterion.get("cost") is not None:
        return "has a cost of its own, and takes no criterion.cost"
    criterion = get_object(settings.criterion["_target_"])
    if criterion.__module__.startswith("ssvm_torch.") and criterion not in _ON_ANY_SPACE:
        return (
            f"works with hinge, softmax_margin, cml or your own criterion, not {criterion.__name__}"
        )
    return None
