"""One rule carries labels to a lower frame rate, for recognisers and for the Lightning modules."""

import itertools

import pytest
import torch
from torch import nn

import ssvm_torch as ssvm
from ssvm_torch.features.strides import at_stride
from ssvm_torch.lightning import CmlModule, collate


def by_hand(labels, stride, least):
    """Each boundary goes to the nearest new frame, and then as little further as it must."""
    runs = [(x, len(list(run))) for x, run in itertools.groupby(labels)]
    count, old = -(-len(labels) // stride), itertools.accumulate((n for _, n in runs), initial=0)
    firsts = [min(range(count + 2), key=lambda t: abs(t * stride - x)) for x in list(old)[:-1]]
    if least * len(runs) <= count:
        for i in range(1, len(runs)):
            firsts[i] = max(firsts[i], firsts[i - 1] + least)
        firsts = [min(x, count - least * (len(runs) - i)) for i, x in enumerate(firsts)]
    return [
        [x for (x, _), first in zip(runs, firsts, strict=True) if first <= t][-1]
        for t in range(count)
    ]


@pytest.mark.parametrize(("stride", "least"), list(itertools.product([2, 3, 4], [1, 2])))
def test_boundaries_move_to_the_nearest_frame_that_leaves_room(stride, least):
    for size in [1, 2, 3, 5, 8] * 20:
        labels = torch.arange(size).repeat_interleave(torch.randint(1, 9, (size,)))
        assert at_stride(labels, stride, least).tolist() == by_hand(labels.tolist(), stride, least)


class Convolution(nn.Conv1d):
    def forward(self, x):
        return super().forward(x.mT).mT


def test_a_lightning_module_keeps_a_label_that_is_shorter_than_the_stride():
    rows = [torch.tensor([0] * 6 + [1] + [2] * 8), torch.tensor([2] * 7 + [0])]
    module = CmlModule(Convolution(1, 3, 3, 3, 1), ssvm.ChainLayer(3))
    batch = collate([(torch.zeros(len(x), 1), x) for x in rows])
    space, reference = module.space_and_reference(batch)
    assert space.lengths.tolist() == [5, 3]
    found = [reference[0].tolist(), reference[1, :3].tolist()]
    assert found == [at_stride(x, 3).tolist() for x in rows] == [[0, 0, 1, 2, 2], [2, 2, 0]]
    starts = batch[2] != batch[2].roll(1, 1)
    _, segments = module.space_and_reference((*batch[:2], ssvm.Segmentation(batch[2], starts)))
    assert segments.starts[0].tolist() == [True, False, True, True, False]


def test_a_short_first_batch_does_not_mislead_about_the_stride():
    module = CmlModule(Convolution(1, 3, 5, 4, 2), ssvm.ChainLayer(3))
    assert module(torch.zeros(2, 5, 1), torch.tensor([5, 4])).lengths.tolist() == [2, 1]
    assert module(torch.zeros(2, 80, 1), torch.tensor([80, 41])).lengths.tolist() == [20, 11]
