"""A run from start to finish: its processes, its trainer, its checkpoints and its folder."""

from ssvm_torch import moved

__getattr__ = moved.members_of(__name__)
