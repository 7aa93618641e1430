"""Threads share a front end only if its own class says that they may."""

import torch

from ssvm_torch.features import LogMel, Mfcc, StoredFeatures, Waveform
from ssvm_torch.features.framing import as_front_end, is_stateless


class Energy(torch.nn.Module):
    output_size = 1
    frame_shift = 0.01
    sample_rate = 16000

    def forward(self, samples):
        return samples.unfold(0, 160, 160).square().mean(1, keepdim=True)


def test_statelessness_is_declared_and_not_inherited():
    class Derived(Mfcc):
        pass

    class Declared(Energy):
        stateless = True

    assert all(map(is_stateless, [Mfcc(), LogMel(), Waveform(), StoredFeatures(3)]))
    assert not is_stateless(Derived())
    assert not is_stateless(as_front_end(Energy()))
    assert is_stateless(as_front_end(Declared()))
