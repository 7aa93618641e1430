"""Front ends, and feature maps over their frames.

A feature map is built from its `input_size`, tells its `output_size`, and is called with frames
[B, T, F] and optional `lengths` [B]. No frame within a length depends on the padding.
"""

from ssvm_torch.features.framing import FrontEnd
from ssvm_torch.features.front_ends import LogMel, Mfcc, StoredFeatures, Waveform
from ssvm_torch.features.hub.encoder import HubEncoder
from ssvm_torch.features.hub.front_end import HubFrontEnd
from ssvm_torch.features.kernels import Nystrom, RandomFeatures
from ssvm_torch.features.maps import (
    Correlations,
    Deltas,
    GaussianStatistics,
    Normalize,
    PrincipalComponents,
    Splice,
)
from ssvm_torch.features.pretrained import Pretrained, PretrainedEncoder
from ssvm_torch.features.projection import SplicedProjection
from ssvm_torch.features.segments import BoundaryFrames, SegmentPooling

__all__ = [
    "BoundaryFrames",
    "Correlations",
    "Deltas",
    "FrontEnd",
    "GaussianStatistics",
    "HubEncoder",
    "HubFrontEnd",
    "LogMel",
    "Mfcc",
    "Normalize",
    "Nystrom",
    "Pretrained",
    "PretrainedEncoder",
    "PrincipalComponents",
    "RandomFeatures",
    "SegmentPooling",
    "Splice",
    "SplicedProjection",
    "StoredFeatures",
    "Waveform",
]
