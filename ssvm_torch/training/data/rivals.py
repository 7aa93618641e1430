"""Whether a run takes its rivals from a graph of words, or from an n-gram of phones or tokens."""

from hydra.utils import get_object

from ssvm_torch.criteria import losses
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.words import SMALL_VOCABULARY
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.settings import GradientSolver, Settings

_ON_ANY_SPACE = (losses.hinge_loss, losses.softmax_margin_loss, losses.cml_loss)


def uses_phones(settings: Settings, train: Examples) -> bool:
    """Resolves `rivals.graph`. `auto` keeps the words wherever the phones cannot be used."""
    check_rivals(settings)
    if settings.rivals.graph != "auto":
        return settings.rivals.graph == "phones"
    return not has_few_words(train) and _obstacle(settings) is None


def has_few_words(train: Examples) -> bool:
    words = {word for x in train.utterances for word in (x.text or "").casefold().split()}
    return len(words) <= SMALL_VOCABULARY


def check_rivals(settings: Settings) -> None:
    if settings.rivals.of_ctc and settings.model.kind != "ctc":
        raise InputError("rivals.graph=tokens is for CTC models, and this is none")
    if settings.rivals.graph == "phones" and (obstacle := _obstacle(settings)):
        raise InputError(f"rivals.graph=phones {obstacle}. Use rivals.graph=words")


def _obstacle(settings: Settings) -> str | None:
    if settings.model.kind != "words":
        other = "recognises phones" if settings.model.kind == "phones" else "is a CTC model"
        return f"is for word models, and this one {other}"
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
