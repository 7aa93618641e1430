"""What a recogniser and a training run ask of a second pass."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn

from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.spaces import Reference, Space

Evidence = dict[str, Tensor]


class FirstPassOutput(NamedTuple):
    """One recording after the first pass."""

    features: Tensor  # [T, F], the front end's
    scores: tuple[Tensor, ...]  # unscaled, as a batch of one
    condition: Tensor  # the adaptation's, if there is one

    @property
    def emissions(self) -> Tensor:
        return self.scores[0][0]


class Case(NamedTuple):
    features: Tensor
    evidence: Evidence


class Unusable(Exception):
    """Says why an utterance cannot be trained on."""


class SecondPass(nn.Module):
    """The first pass stays fixed, so all that is taken from it can be found once and kept.

    That is an utterance's evidence, which depends on no weight here. Each method is given the
    recogniser, since a module cannot hold its owner.
    """

    online: ClassVar[bool] = False  # whether only the online learners can train it
    selects = True  # whether the error rate on dev says which epoch is best

    def evidence_settings(self) -> list[Any]:
        """Second passes for which these are equal share their evidence."""
        raise NotImplementedError

    def lattice_features(
        self, model: Any, output: FirstPassOutput, utterance: Utterance | None = None
    ) -> Evidence:
        """A training utterance adds its reference, or raises `Unusable`."""
        raise NotImplementedError

    def prepare(self, model: Any, evidence: Sequence[Evidence]) -> None:
        """Takes what is counted rather than trained from the training set."""

    def take_over(self, earlier: "SecondPass") -> None:
        """Starts from the weights that it has in common with another of its class."""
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
        """The best path, and with `whole` any rivals too. None if no path fits."""
        raise NotImplementedError

    def align(self, model: Any, output: FirstPassOutput, labels: Tensor) -> list[int] | None:
        """The first frame of each of a phone model's labels. None leaves it to the first pass."""
        return None
