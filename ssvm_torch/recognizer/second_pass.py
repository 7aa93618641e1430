"""What a recogniser and a training run ask of a second pass."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from torch import Tensor, nn

from ssvm_torch.corpora import Utterance
from ssvm_torch.defaults import BEFORE_THE_KEY
from ssvm_torch.errors import InputError
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.recognizer.acoustic import FirstPassOutput
from ssvm_torch.recognizer.parts import all_built_in, resolve
from ssvm_torch.spaces import Reference, Space


@dataclass(frozen=True)
class Evidence:
    """What a second pass takes from the first for one utterance, such as a lattice with features.

    Each second pass has a subclass with its own fields. This class itself has none, and stands for
    an utterance through which the first pass found no path.
    """

    def to_tensors(self) -> dict[str, Tensor]:
        """The form that the cache stores."""
        return {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        return cls(**tensors)


_E = TypeVar("_E", bound=Evidence)


Heard = FirstPassOutput  # its name in earlier releases


class Case(NamedTuple, Generic[_E]):
    """A second pass's input for one utterance."""

    features: Tensor  # [T, F], the front end's
    evidence: _E


class Unusable(Exception):
    """Says why an utterance cannot be trained on."""


def as_first_released(spec: dict[str, Any] | None) -> dict[str, Any] | None:
    """Saved settings that lack an argument date from before it, and mean what was done then."""
    if not spec or "_target_" not in spec or not all_built_in(spec):
        return spec
    added = getattr(resolve("second_pass", spec, trusted=False), "added_later", ())
    return {name: BEFORE_THE_KEY["second_pass"][name] for name in added} | spec


class SecondPass(nn.Module):
    """The base of models that decode an utterance again, from the output of a fixed first pass.

    An utterance's `Evidence` depends on no weight here, so it is computed once and cached. Each
    method is given the recogniser, since a module cannot hold its owner.
    """

    evidence_class: ClassVar[type[Evidence]] = Evidence  # what `lattice_features` returns
    online: ClassVar[bool] = False  # whether only the online learners can train it
    added_later: ClassVar[tuple[str, ...]] = ()  # arguments whose default changed its way
    selects = True  # whether the error rate on dev says which epoch is best

    def evidence_settings(self) -> list[Any]:
        """Second passes for which these are equal share their evidence."""
        raise NotImplementedError

    def lattice_features(
        self, model: Any, output: FirstPassOutput, utterance: Utterance | None = None
    ) -> Evidence:
        """One utterance's evidence. Given `utterance`, adds the reference or raises `Unusable`."""
        raise NotImplementedError

    def first_words(self, model: Any, evidence: Any) -> list[str] | None:
        """The first pass's own result, if the evidence holds it. That spares a second search."""
        return None

    def prepare(self, model: Any, evidence: Iterable[Any]) -> None:
        """Estimates statistics, such as durations, from the training set's evidence."""

    def take_over(self, earlier: "SecondPass") -> None:
        """Starts from the weights that it has in common with another, if that is of its kind."""
        if type(earlier) is not type(self):
            return
        shapes = {name: x.shape for name, x in self.named_parameters(recurse=False)}
        state = {k: x for k, x in earlier.state_dict().items() if shapes.get(k, x.shape) == x.shape}
        try:
            self.load_state_dict(state, strict=False)
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise InputError(f"second_pass: it does not fit that of init_from: {reason}") from None

    def collate(self, model: Any, cases: Sequence[Case]) -> Any:
        """A training batch, in a form that depends on no weight."""
        return cases

    def space_and_reference(self, model: Any, batch: Any) -> tuple[Space, Reference]:
        raise NotImplementedError

    def frame_losses(self, model: Any, cases: Sequence[Case]) -> Tensor:
        """[B], the cross-entropy of the network within."""
        raise InputError("frame_loss needs a second pass that has a network")

    def decode(self, model: Any, case: Case, whole: bool = False) -> WordLattice | None:
        """The best path, and with `whole` its competitors too. None if no path fits."""
        raise NotImplementedError

    def transcribe(self, model: Any, case: Case, duration: float) -> Transcription:
        lattice = self.decode(model, case)
        return model.searcher.from_links(lattice.links if lattice else (), duration)

    def align(self, model: Any, output: FirstPassOutput, labels: Tensor) -> list[int] | None:
        """The first frame of each of a phone model's labels. None leaves it to the first pass."""
        return None
