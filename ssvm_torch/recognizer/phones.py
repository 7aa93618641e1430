"""The phone recogniser: a chain of states, or a semi-Markov model."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

from ssvm_torch import limits
from ssvm_torch.criteria.layers import ChainLayer, Layer, SemiMarkovLayer
from ssvm_torch.errors import InputError
from ssvm_torch.language.topology import Topology
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.recognizer.phone_loop import PhoneLoop
from ssvm_torch.recognizer.released import ReleasedPhoneRecognizer
from ssvm_torch.recognizer.settings import PhoneSettings
from ssvm_torch.recognizer.stages import build_table


class PhoneRecognizer(Recognizer, ReleasedPhoneRecognizer):
    """Recognises and aligns phones, with a chain or a semi-Markov model.

    Any label may follow any other. Get a trained one from `ssvm_torch.load`.

    Args:
        config: Plain data, as in a model folder's config.json: the `features` and `model` settings,
            the `labels`, and the tables `rename` and `fold`.
        trusted: Whether the settings may name classes from outside this package, which runs their
            code.

    Attributes:
        labels: The phones' names.
        layer: Holds the scores of transitions, and of any durations.
        config: Plain data from which the modules are built.
        acoustic_scale: Multiplies the scorer's output.
        insertion_penalty: Is subtracted for each phone or word.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/phones")
        >>> phones = model.labels[:2]
        >>> [x.label for x in model.align("speech.wav", phones).phones] == phones
        True
    """

    kind = "phones"
    units = "phones"
    metric = "per"
    layer: Layer

    def __init__(self, config: dict[str, Any], trusted: bool = False) -> None:
        self.labels: list[str] = config["labels"]
        model = PhoneSettings.from_dict(config["model"])
        self.topology = Topology(len(self.labels), model.states_per_label)
        size = self.topology.size
        longest = model.max_duration
        limits.check("model", size, limits.STATES, "labels or states")
        super().__init__(config, size, trusted)
        if longest is None:
            self.layer = ChainLayer(size, allowed=self.topology.allowed())
        elif self.topology.states != 1:
            raise InputError("model.states_per_label must be 1 where model.max_duration is set")
        else:
            sizes = {"num_labels": size, "max_duration": longest}
            spec = model.durations
            durations = build_table("model.durations", spec, trusted, **sizes) if spec else None
            self.layer = SemiMarkovLayer(size, longest, durations=durations)
        self.transitions = None
        if spec := model.transitions:  # it takes the place of the layer's own tables
            self.transitions = build_table("model.transitions", spec, trusted, num_labels=size)
            for table in self.layer.parameters(recurse=False):
                table.requires_grad_(False)

    def rename(self, label: str) -> str:
        """Applies the table `data.rename`.

        Args:
            label: As a corpus writes it.

        Returns:
            The model's name for it.
        """
        return self.config["rename"].get(label, label)

    def fold(self, label: str) -> str | None:
        """Applies the tables `data.rename` and `data.fold`.

        Args:
            label: As a corpus writes it.

        Returns:
            The class in which it is scored, or None if it is not scored.
        """
        return self.config["fold"].get(self.rename(label), self.rename(label))

    def tokens(self, text: Sequence[str]) -> list[str]:
        return [x for x, _ in itertools.groupby(filter(None, map(self.fold, text)))]

    @property
    def searcher(self) -> PhoneLoop:
        second = self.second_pass
        return PhoneLoop(
            self.acoustic_scale,
            self.insertion_penalty,
            self.stride,
            self.frame_shift,
            self.labels,
            self.config.get("rename", {}),
            self.topology,
            self.layer,
            self.transitions,
            None if second is None else functools.partial(second.align, self),
        )
