"""Masks and the forms of transitions, at sizes that enumeration cannot reach."""

import functools
import math

import torch
from torch.testing import assert_close

import ssvm_torch as ssvm

LOSSES = [
    ssvm.hinge_loss,
    ssvm.softmax_margin_loss,
    functools.partial(ssvm.softmax_margin_loss, exclude_reference=True),
    ssvm.cml_loss,
    ssvm.mbr_loss,
    ssvm.mce_loss,
]


def test_mask():
    x, a = (
        torch.randn(5, 12, 9).double().requires_grad_(),
        torch.randn(5, 9, 9).double().requires_grad_(),
    )
    mask = torch.rand(5, 12) < 0.6
    mask[0] = False
    y = torch.randint(9, (5, 12))
    s = ssvm.Chain(x.masked_fill(~mask[..., None], math.nan), a, mask=mask)
    cut = [ssvm.Chain(x[b, mask[b]][None], a[b]) for b in range(5)]
    assert torch.equal(s.viterbi().labels[mask], torch.cat([c.viterbi().labels[0] for c in cut]))
    assert (s.viterbi().labels[~mask] == -1).all()
    for loss in LOSSES:
        got = loss(s, y.masked_fill(~mask, 2**40), reduction="sum")
        want = sum(loss(c, y[b, mask[b]][None]) for b, c in enumerate(cut))
        assert_close(got, want)
        assert_close(*[torch.autograd.grad(v, [x, a], retain_graph=True) for v in (got, want)])
