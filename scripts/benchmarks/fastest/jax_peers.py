"""The searches as a user would write them in JAX: a scan over the frames, compiled by XLA.

`product` sums by a matrix product of rescaled probabilities, which is quick, but wrong where they
underflow. `logs` stays in logarithms.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from timing import Call
from torch import Tensor

NEVER = -1e4  # stands for -inf, whose gradient would be NaN
Step = Callable[[Array], Callable[[Array], Array]]


def compiled(function: Callable[..., Any], *tensors: Tensor, learnt: int = 0) -> Call:
    """With its gradients in the first `learnt` arguments."""
    arrays = [jnp.asarray(x.numpy()) for x in tensors]
    if not learnt:
        alone = jax.jit(function)
        return lambda: jax.block_until_ready(alone(*arrays))
    both = jax.jit(jax.value_and_grad(function, tuple(range(learnt))))

    def call() -> tuple[Array, ...]:
        value, gradients = jax.block_until_ready(both(*arrays))
        return value, *gradients

    return call


def product(transitions: Array) -> Callable[[Array], Array]:
    odds = jnp.exp(transitions)

    def step(reach: Array) -> Array:
        top = lax.stop_gradient(reach.max(1, keepdims=True))
        return top + jnp.log(jnp.exp(reach - top) @ odds + 1e-30)

    return step


def logs(transitions: Array) -> Callable[[Array], Array]:
    return lambda reach: logsumexp(reach[:, :, None] + transitions, 1)


def later_frames(x: Array) -> Array:
    return jnp.moveaxis(x, 1, 0)[1:]


def log_z(emissions: Array, transitions: Array, kept: Array, step: Step = product) -> Array:
    """Summed over the batch. The first frame is always kept."""
    advance = step(transitions)

    def frame(reach: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(given[1][:, None], advance(reach) + given[0], reach), None

    last, _ = lax.scan(frame, emissions[:, 0], (later_frames(emissions), later_frames(kept)))
    return logsumexp(last, 1).sum()


def crf_loss(
    step: Step, emissions: Array, transitions: Array, tags: Array, before: Array, kept: Array
) -> Array:
    transitions = jnp.maximum(transitions, NEVER)
    emitted = jnp.take_along_axis(emissions, tags[..., None], 2)[..., 0]
    right = (emitted * kept).sum() + (transitions[before, tags[:, 1:]] * kept[:, 1:]).sum()
    return log_z(emissions, transitions, kept, step) - right


def viterbi(emissions: Array, transitions: Array, kept: Array) -> Array:
    """It stores scores and no back-pointers, which is the quicker way under XLA."""

    def forward(reach: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        best = (reach[:, :, None] + transitions).max(1) + given[0]
        return jnp.where(given[1][:, None], best, reach), reach

    def back(label: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(given[1], (given[0] + transitions.T[label]).argmax(1), label), label

    flags = later_frames(kept)
    last, rows = lax.scan(forward, emissions[:, 0], (later_frames(emissions), flags))
    first, rest = lax.scan(back, last.argmax(1), (rows, flags), reverse=True)
    return jnp.vstack([first, rest]).T


def entropy(emissions: Array, transitions: Array, kept: Array) -> Array:
    scores = emissions, transitions
    total, expected = jax.jvp(lambda *x: log_z(*x, kept), scores, scores)
    return total - expected


def expectation(emissions: Array, transitions: Array, kept: Array, cost: Array) -> Any:
    """log Z, and the expected cost."""
    return jax.jvp(lambda x: log_z(x, transitions, kept), (emissions,), (cost,))


def divergence(student: Array, teacher: Array, transitions: Array, kept: Array) -> Array:
    total, lead = expectation(teacher, transitions, kept, teacher - student)
    return lead + log_z(student, transitions, kept) - total


def set_loss(emissions: Array, transitions: Array, kept: Array, sets: Array) -> Array:
    own = log_z(jnp.where(sets, emissions, NEVER), transitions, kept)
    return log_z(emissions, transitions, kept) - own


def samples(count: int, emissions: Array, transitions: Array) -> Array:
    """[B, count, T]. A product with a triangle is XLA's quickest running sum."""
    batch, frames, labels = emissions.shape
    odds, triangle = jnp.exp(transitions), jnp.triu(jnp.ones((labels, labels)))

    def forward(reach: Array, scores: Array) -> tuple[Array, Array]:
        weights = reach @ odds * jnp.exp(scores - scores.max(1, keepdims=True))
        return weights / weights.sum(1, keepdims=True), reach

    def draw(weights: Array, aims: Array) -> Array:
        sums = weights @ triangle
        return (sums < aims * sums[..., -1:]).sum(2)

    def back(label: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return draw(given[0][:, None] * odds.T[label], given[1]), label

    aims = jax.random.uniform(jax.random.key(0), (frames, batch, count, 1))
    last, rows = lax.scan(forward, jax.nn.softmax(emissions[:, 0]), later_frames(emissions))
    first, rest = lax.scan(back, draw(last[:, None], aims[0]), (rows, aims[1:]), reverse=True)
    return jnp.moveaxis(jnp.concatenate([first[None], rest]), 0, 2)


def log_z_by_position(emissions: Array, steps: Array) -> Array:
    def frame(reach: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        top = lax.stop_gradient(reach.max(1, keepdims=True))
        sums = (jnp.exp(reach - top)[..., None] * jnp.exp(given[1])).sum(1)
        return jnp.log(sums) + top + given[0], None

    last, _ = lax.scan(frame, emissions[:, 0], (later_frames(emissions), steps.swapaxes(0, 1)))
    return logsumexp(last, 1).sum()


def semi_markov_log_z(emissions: Array, durations: Array, transitions: Array) -> Array:
    advance = product(transitions)

    def frame(by_age: Array, scores: Array) -> tuple[Array, Array]:
        by_age = by_age + scores
        left = logsumexp(by_age + durations[:, None], 0)
        return jnp.concatenate([advance(left)[None], by_age[:-1]]), left

    begun = jnp.full((len(durations), *emissions[:, 0].shape), -1e9).at[0].set(0)
    return logsumexp(lax.scan(frame, begun, emissions.swapaxes(0, 1))[1][-1], 1).sum()
