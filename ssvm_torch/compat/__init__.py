"""Stand-ins for other packages' classes and functions, with their calls and results."""

from ssvm_torch.compat.crf import CRF
from ssvm_torch.compat.ctc import BeamSearchDecoderCTC, build_ctcdecoder
from ssvm_torch.compat.rnnt import rnnt_loss

__all__ = ["CRF", "BeamSearchDecoderCTC", "build_ctcdecoder", "rnnt_loss"]
