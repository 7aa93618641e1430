"""Stand-ins for other packages' classes, with their calls and results, on our searches."""

from ssvm_torch.compat.crf import CRF
from ssvm_torch.compat.ctc import BeamSearchDecoderCTC, build_ctcdecoder

__all__ = ["CRF", "BeamSearchDecoderCTC", "build_ctcdecoder"]
