"""An `Aligner` that scores with an aligning network, in place of a word model's own scorer."""

import dataclasses
from typing import Any, Self

import torch

from ssvm_torch.aligning.boundaries import FOR_NETWORK
from ssvm_torch.aligning.network import BANDS, AligningNetwork, SpeechLevelledMel
from ssvm_torch.features import Normalize
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.recognizer.acoustic import AcousticModel
from ssvm_torch.recognizer.aligner import Aligner
from ssvm_torch.recognizer.stages import Stage
from ssvm_torch.recognizer.word_graph import WordGraph

NETWORK = "aligning_network.safetensors"

_BEAM = 15.0


class NetworkParts:
    """It is no module, so the network stays on the CPU, and out of its model's training."""

    def __init__(self, network: AligningNetwork) -> None:
        self.network = network.eval()
        self.compiler = Compiler(network.tying)
        stages = Stage("encoder", None), Stage("aligning network", network.size, is_scorer=True)
        self.acoustic = AcousticModel(SpeechLevelledMel(), Normalize(BANDS), None, network, *stages)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copies of a model share it, since it never changes."""
        return self

    def aligner(self, own: WordGraph, refines: bool) -> Aligner:
        """Under the model's `own` search, with its lexicon, but over the network's scores."""
        search = dataclasses.replace(
            own,
            scale=torch.ones(()),
            penalty=torch.zeros(()),
            stride=1,
            frame_shift=self.acoustic.front_end.frame_shift,
            hmm_transitions=None,
            beam=_BEAM,
            network=self.compiler,
        )
        refinement = FOR_NETWORK if refines else None
        return Aligner(self.acoustic, search, refinement, strict=False, cuts_gaps=False)
