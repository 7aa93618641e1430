"""The corpus of a run as batches: splits, augmentation and caches."""

from ssvm_torch import moved

__getattr__ = moved.members_of(__name__)
