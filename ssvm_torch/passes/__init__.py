"""Second passes: discriminative models that rescore the output of a trained recogniser."""

from ssvm_torch.passes.classifiers import SegmentClassifier
from ssvm_torch.passes.lattices import LatticeRescorer
from ssvm_torch.passes.second_order import SecondOrderModel
from ssvm_torch.passes.segmentations import SegmentationSearch

__all__ = ["LatticeRescorer", "SecondOrderModel", "SegmentClassifier", "SegmentationSearch"]
