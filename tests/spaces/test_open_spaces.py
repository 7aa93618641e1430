"""`augment` and `log_prob`, and the losses on a space of the user's own."""

import ast
import itertools
import math
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import ssvm_torch as ssvm


class Listed:
    """Every labelling of three frames, written out."""

    paths = torch.tensor(list(itertools.product(range(2), repeat=3)))

    def __init__(self, scores):
        self.scores = scores

    @classmethod
    def of(cls, emissions, transitions):
        moves = transitions[cls.paths[:, :-1], cls.paths[:, 1:]].sum(1)
        return cls(emissions[:, torch.arange(3), cls.paths].sum(2) + moves)

    def wrong(self, labels):
        return ((self.paths != labels[:, None]) & (labels[:, None] >= 0)).sum(2)

    def viterbi(self):
        score, best = self.scores.max(1)
        return SimpleNamespace(labels=self.paths[best], score=score)

    def log_partition(self):
        return self.scores.logsumexp(1)

    def restrict(self, labels):
        return Listed(self.scores.masked_fill(self.wrong(labels) > 0, -math.inf))

    def augment(self, labels, margin=1.0):
        return Listed(self.scores + margin * self.wrong(labels))


LABELS = torch.tensor([[0, 1, 1], [1, -1, 0], [0, 0, 0]])


@pytest.fixture
def scores():
    return [torch.randn(*x, dtype=torch.float64, requires_grad=True) for x in [(3, 3, 2), (2, 2)]]


@pytest.mark.parametrize(
    "loss",
    [
        partial(ssvm.hinge_loss, margin=0.6),
        partial(ssvm.hinge_loss, margin=0),
        partial(ssvm.softmax_margin_loss, margin=1.5),
        partial(ssvm.softmax_margin_loss, exclude_reference=True),
        ssvm.cml_loss,
        ssvm.mce_loss,
    ],
)
def test_the_losses_agree_on_our_space_and_a_users(loss, scores):
    ours, theirs = (loss(x(*scores), LABELS, reduction="none") for x in (ssvm.Chain, Listed.of))
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), scores) for x in (ours, theirs)))


def test_augment_and_log_prob_against_the_list(scores):
    ours, listed = ssvm.Chain(*scores), Listed.of(*scores)
    found, wanted = (x.augment(LABELS, 2.5).viterbi() for x in (ours, listed))
    torch.testing.assert_close((found.labels, found.score), (wanted.labels, wanted.score))
    twice = [x.augment(LABELS).augment(1 - LABELS.abs(), 0.3) for x in (ours, listed)]
    torch.testing.assert_close(*(x.log_partition() for x in twice))
    for a, b in [(ours, listed), twice]:
        wanted = b.restrict(LABELS).log_partition() - b.log_partition()
        torch.testing.assert_close(a.log_prob(LABELS), wanted)


def test_log_prob_of_a_transcript_and_of_an_impossible_one(scores):
    transcript = ssvm.Transcript(torch.tensor([[0, 1, 0, 1]] * 3), [2, 1, 4])
    shares = Listed.of(*scores).scores.softmax(1)
    wanted = torch.stack([shares[0, 0b001] + shares[0, 0b011], shares[1, 0], 0 * shares[2, 0]])
    torch.testing.assert_close(ssvm.Chain(*scores).log_prob(transcript).exp(), wanted)


def test_a_subclass_that_overrides_a_method_is_not_bypassed(scores):
    class Doubled(ssvm.Chain):
        def augment(self, reference, margin=1.0, cost=None):
            return super().augment(reference, self.factor * margin, cost)

    space = Doubled(*scores)
    space.factor = 2
    wanted = ssvm.hinge_loss(ssvm.Chain(*scores), LABELS, margin=2)
    torch.testing.assert_close(ssvm.hinge_loss(space, LABELS), wanted)
    assert space.restrict(LABELS).factor == 2


def test_a_space_that_falls_short_is_told_how(scores):
    listed = Listed.of(*scores)
    with pytest.raises(TypeError, match="SimpleNamespace lacks restrict, augment"):
        ssvm.cml_loss(SimpleNamespace(viterbi=print, log_partition=print), LABELS)
    with pytest.raises(TypeError, match="for mbr_loss, not Listed"):
        ssvm.mbr_loss(listed, LABELS)
    listed.log_partition = lambda: listed.scores
    with pytest.raises(TypeError, match=r"Listed.log_partition\(\) must be a tensor \[B\]"):
        ssvm.cml_loss(listed, LABELS)


def test_no_other_package_touches_a_private_member_of_a_space():
    space, root = ssvm.Chain(torch.zeros(1, 1, 1), torch.zeros(1, 1)), Path(ssvm.__file__).parent
    private = {x for x in dir(space) if x.startswith("_") and not x.startswith("__")}
    touched = [
        (file.name, node.attr)
        for file in root.rglob("*.py")
        if file.parent.name != "spaces"
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) not in ("self", "super()")
    ]
    assert "_emissions" in private and not touched
