"""Adapts a recogniser to the noise or the speaker of its input."""

from ssvm_torch.adaptation.inputs import InputMllr
from ssvm_torch.adaptation.linear import ConstrainedMllr, Mllr
from ssvm_torch.adaptation.vts import Vts

__all__ = ["ConstrainedMllr", "InputMllr", "Mllr", "Vts"]
