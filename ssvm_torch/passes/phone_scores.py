"""The two ways in which a second-order model scores a phone from its states' posteriors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ssvm_torch.ops.hmm_segments import HmmSegments
from ssvm_torch.ops.second_order import SecondOrderProblem
from ssvm_torch.passes.networks import PhoneNetwork, SegmentPath
from ssvm_torch.passes.phone_network import OrderedPhones, PooledPhones
from ssvm_torch.passes.word_network import WordNetwork

_LEAST_LOG_POSTERIOR = -1e4
_BLOCK = 1024  # frames that are pooled at once
_HOMOPHONE_BIAS = 1e-9  # for each place in the lexicon, so that the earlier word wins a tie


class Frames(NamedTuple):
    """An utterance's scores by frame."""

    emissions: Tensor  # [T, C]
    boundaries: Tensor  # [T]
    states: Tensor | None  # [T, W] if they are ordered, with the scores of staying; not weighted


class PooledStates:
    """A phone's posterior at a frame is the sum of its states'. Its duration has a limit."""

    def network(self, model: Any) -> PhoneNetwork:
        if model.units == "words":
            return WordNetwork(model, ordered=False)
        return PooledPhones(model)

    def posteriors(self, network: PhoneNetwork, scores: Tensor) -> Tensor:
        """[T, C] in logs, from the first pass's scaled scores [T, W]."""
        blocks = [x.log_softmax(1)[:, network.states].logsumexp(2) for x in scores.split(_BLOCK)]
        return torch.cat(blocks).clamp_min(_LEAST_LOG_POSTERIOR).half()

    def frames(
        self, network: PhoneNetwork, posteriors: Tensor, boundaries: Tensor, weight: Tensor
    ) -> Frames:
        return Frames(weight * posteriors, boundaries, None)

    def durations(self, sizes: Tensor, longest: int) -> Tensor:
        """The durations that phones of these sizes are scored with."""
        return sizes

    def within_phones(self, network: PhoneNetwork, frames: Frames, path: SegmentPath) -> Tensor:
        """What a path's phones score besides their emissions, before the posteriors' weight."""
        return torch.zeros(())

    def complete(
        self, problem: SecondOrderProblem, network: PhoneNetwork, frames: Frames, weight: Tensor
    ) -> SecondOrderProblem:
        """Adds `weight` times that score to a search."""
        return problem


class OrderedStates:
    """A phone scores as the best path through its HMM, and so as in the first pass.

    The methods are those of `PooledStates`.
    """

    @torch.no_grad()
    def network(self, model: Any) -> PhoneNetwork:
        if model.units == "words":
            return WordNetwork(model, ordered=True)
        return OrderedPhones(model)

    def posteriors(self, network: PhoneNetwork, scores: Tensor) -> Tensor:
        return scores.log_softmax(1).clamp_min(_LEAST_LOG_POSTERIOR).float()

    def frames(
        self, network: PhoneNetwork, posteriors: Tensor, boundaries: Tensor, weight: Tensor
    ) -> Frames:
        emissions = torch.zeros(()).expand(len(posteriors), len(network.phones))
        return Frames(emissions, boundaries, posteriors + network.transitions()[0])

    def durations(self, sizes: Tensor, longest: int) -> Tensor:
        return sizes.clamp_max(longest)

    def within_phones(self, network: PhoneNetwork, frames: Frames, path: SegmentPath) -> Tensor:
        assert frames.states is not None
        spans = torch.stack([path.ends - path.sizes(), path.ends], 1)
        scores = HmmSegments(network.states, spans, path.classes[:, None]).scores(frames.states)
        return scores.sum() + network.transitions()[1][path.classes].sum()

    def complete(
        self, problem: SecondOrderProblem, network: PhoneNetwork, frames: Frames, weight: Tensor
    ) -> SecondOrderProblem:
        assert frames.states is not None
        words = problem.arcs[:, 3].clamp_min(0).double()
        return problem._replace(
            weights=problem.weights.double() - _HOMOPHONE_BIAS * words,
            durations=problem.durations + weight * network.transitions()[1],
            state_scores=weight * frames.states,
            chains=network.states.long(),
        )
