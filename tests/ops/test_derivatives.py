"""Every way of taking derivatives, against the same taken through a list of all paths."""

import itertools
import math
import subprocess
import sys

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.ops import gradients

PATHS = torch.tensor(list(itertools.product(range(2), repeat=3)))
LABELS = torch.tensor([[0, 1, 1], [1, -1, 0]])
WRONG = ((LABELS[:, None] != PATHS) & (LABELS[:, None] >= 0)).sum(2).double()
OTHERS = torch.where(WRONG > 0, -math.inf, 0)
HOT = torch.nn.functional.one_hot(PATHS).double()
TEXT = ssvm.Transcript(torch.tensor([[0, 1], [1, 0]]))
UNSPELT = torch.tensor([[0 if i in x else -math.inf for i in range(8)] for x in [(1, 3), (4, 6)]])


def split(x):
    return x[:12].view(2, 3, 2), x[12:].view(2, 2)


def chain(x):
    return ssvm.Chain(*split(x))


def listed(x):
    emissions, transitions = split(x)
    moves = transitions[PATHS[:, :-1], PATHS[:, 1:]].sum(1)
    return emissions[:, torch.arange(3), PATHS].sum(2) + moves


def each(loss, reference=LABELS, **options):
    return lambda x: loss(chain(x), reference, reduction="none", **options)


def kl(p, q):
    return (p.softmax(1) * (p.log_softmax(1) - q.log_softmax(1))).sum(1)


def hinge(s):
    return (s + WRONG).amax(1) - (s + OTHERS).amax(1)


# Ours from the scores, and the right value from those of the listed paths.
QUESTIONS = {
    "log_partition": (lambda x: chain(x).log_partition(), lambda s: s.logsumexp(1)),
    "viterbi": (lambda x: chain(x).viterbi().score, lambda s: s.amax(1)),
    "nbest": (lambda x: chain(x).nbest(3).score, lambda s: s.topk(3).values),
    "marginals": (lambda x: chain(x).marginals(), lambda s: s.softmax(1) @ HOT.flatten(1)),
    "entropy": (lambda x: chain(x).entropy(), lambda s: -(s.softmax(1) * s.log_softmax(1)).sum(1)),
    "kl": (lambda x: chain(x).kl(chain(-2 * x)), lambda s: kl(s, -2 * s)),
    "hinge": (each(ssvm.hinge_loss), hinge),
    "confusion": (each(ssvm.hinge_loss, cost=1 - torch.eye(2)), hinge),
    "softmax_margin": (
        each(ssvm.softmax_margin_loss),
        lambda s: (s + WRONG).logsumexp(1) - (s + OTHERS).logsumexp(1),
    ),
    "transcript": (
        each(ssvm.cml_loss, TEXT),
        lambda s: s.logsumexp(1) - (s + UNSPELT).logsumexp(1),
    ),
    "mbr": (each(ssvm.mbr_loss), lambda s: (s.softmax(1) * WRONG).sum(1)),
}
EXPECTATIONS = ("marginals", "entropy", "kl", "mbr")


def forward_mode(f, x, v):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, v))).tangent


def forward_over_backward(f, x, v):
    return forward_mode(lambda y: torch.autograd.grad(f(y), y)[0], x.clone().requires_grad_(), v)


def stacked(x, v):
    return torch.stack([x, v, x - v], 1)


WAYS = {
    "functional.jvp": lambda f, x, v: functional.jvp(f, x, v)[1],
    "functional.hvp": lambda f, x, v: functional.hvp(f, x, v)[1],
    "functional.vhp": lambda f, x, v: functional.vhp(f, x, v)[1],
    "vectorised hessian": lambda f, x, v: functional.hessian(f, x, vectorize=True),
    "forward mode": forward_mode,
    "forward over backward": forward_over_backward,
    "grad": lambda f, x, v: func.grad(f)(x),
    "jvp": lambda f, x, v: func.jvp(f, (x,), (v,))[1],
    "vmap": lambda f, x, v: func.vmap(f, 1)(stacked(x, v)),
    "vmap of grad": lambda f, x, v: func.vmap(func.grad(f), 1)(stacked(x, v)),
    "grad of vmap": lambda f, x, v: func.grad(lambda y: func.vmap(f, 1)(y).prod())(stacked(x, v)),
    "hessian": lambda f, x, v: func.hessian(f)(x),
    "jacrev twice": lambda f, x, v: func.jacrev(func.jacrev(f))(x),
    "jacfwd twice": lambda f, x, v: func.jacfwd(func.jacfwd(f))(x),
    "jacrev of jacfwd": lambda f, x, v: func.jacrev(func.jacfwd(f))(x),
}


def both(name):
    """Curved, so that even a path's score has a second derivative."""
    ours, right = QUESTIONS[name]
    return [
        lambda x, f=f: f(x).flatten().cumsum(0).sin().sum()
        for f in (ours, lambda x: right(listed(x)))
    ]


@pytest.fixture
def point():
    return torch.randn(2, 16, dtype=torch.float64).unbind()


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.parametrize("way", WAYS)
def test_first_and_second_derivatives(name, way, point):
    assert_close(*(WAYS[way](f, *point) for f in both(name)), atol=1e-9, rtol=1e-9)


def repeated(f, x, v, order):
    x = x.clone().requires_grad_()
    value = f(x)
    for _ in range(order):
        value = torch.autograd.grad(value, x, create_graph=True)[0] @ v
    return value


def pushed(f, x, v, order):
    return f(x) if order == 0 else func.jvp(lambda y: pushed(f, y, v, order - 1), (x,), (v,))[1]


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.parametrize("way", [repeated, pushed])
def test_a_higher_order_is_right_or_raises(name, way, point):
    ours, right = both(name)
    linear = name in ("viterbi", "nbest", "hinge", "confusion")
    highest = 4 if linear else 2 if name in EXPECTATIONS else 3
    assert_close(way(ours, *point, highest), way(right, *point, highest))
    if not linear:
        with pytest.raises(NotImplementedError, match="three times"):
            way(ours, *point, highest + 1)


def test_per_sample_gradients():
    layer = ssvm.ChainLayer(3, "softmax_margin")
    weights = {name: torch.randn_like(x) for name, x in layer.named_parameters()}
    batch = torch.randn(4, 5, 3), torch.randint(3, (4, 5)), torch.tensor([5, 2, 0, 4])

    def loss(weights, *example):
        return func.functional_call(layer, weights, tuple(x[None] for x in example))

    got = func.vmap(func.grad(loss), (None, 0, 0, 0))(weights, *batch)
    for b, example in enumerate(zip(*batch, strict=True)):
        leaves = {name: x.clone().requires_grad_() for name, x in weights.items()}
        loss(leaves, *example).backward()
        assert_close({k: x[b] for k, x in got.items()}, {k: x.grad for k, x in leaves.items()})


def test_a_compiled_transform_is_right(point):
    ours, right = both("softmax_margin")
    for way in (WAYS["jvp"], WAYS["grad"]):
        compiled = torch.compile(lambda x, v, way=way: way(ours, x, v), backend="aot_eager")
        assert_close(compiled(*point), way(right, *point))
        torch.compiler.reset()


def test_the_operators_own_gradients_have_derivatives(point):
    def marginals(x):
        return ssvm.ops.log_sum(*chain(x)._problem(), True)[1].sin().sum()

    def counts(weights):
        problem = chain(point[0])._problem()
        return ssvm.ops.counts(*problem, *ssvm.ops.paths(*problem, 2, None)[:2], weights)

    for way in ("hessian", "functional.hvp"):
        assert_close(
            *(WAYS[way](f, *point) for f in (marginals, lambda x: chain(x).marginals().sin().sum()))
        )
    weights = torch.randn(2, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(counts, weights, check_forward_ad=True)


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_batch_in_parts_gives_the_same(name, point, monkeypatch):
    monkeypatch.setattr(gradients, "_CPU_ROOM", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    for way in (lambda f, x, v: functional.vjp(f, x)[1], WAYS["functional.hvp"]):
        assert_close(*(way(f, *point) for f in both(name)), atol=1e-9, rtol=1e-9)


MEMORY = """
import resource, torch, ssvm_torch as ssvm
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
x, t = torch.randn(600, 2, 400, requires_grad=True), torch.randn(400, 400, requires_grad=True)
space, y, before = ssvm.Chain(x, t), torch.zeros(600, 2, dtype=torch.int64), peak()
for loss in (ssvm.cml_loss, ssvm.hinge_loss, ssvm.mbr_loss):
    (loss(space, y, reduction="none") @ torch.rand(600)).backward()
(space.viterbi().score.sum() + space.marginals()[..., 0].sum()).backward()
print((peak() - before) / (600 * t.nbytes))
"""


def test_shared_transitions_cost_no_copy_for_each_sequence():
    done = subprocess.run(
        [sys.executable, "-c", MEMORY], capture_output=True, text=True, check=True
    )
    assert float(done.stdout) < 0.5
