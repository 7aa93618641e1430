"""Random problems that run every kernel, so that two devices can be compared."""

import torch
from torch import Tensor

from ssvm_torch.criteria.losses import cml_loss, hinge_loss, mbr_loss, softmax_margin_loss
from ssvm_torch.spaces import Chain, Ctc, Graph, Reference, SemiMarkov, Space, Transcript
from ssvm_torch.spaces.costs import OverlapCost

KINDS = ("chain", "masked", "segments", "frames", "graph", "ctc")


def answers(
    kind: str,
    device: str,
    dtype: torch.dtype,
    size: int = 40,
    frames: int = 20,
    tokens: int = 3,
    transcript_only: bool = False,
) -> list[Tensor]:
    """The best labels, and losses with their gradients. `size` counts labels, states and loops."""
    random = torch.Generator().manual_seed(0)
    leaves = []

    def scores(*shape: int) -> Tensor:
        leaves.append(torch.randn(shape, generator=random).to(device, dtype).requires_grad_())
        return leaves[-1]

    def indices(*shape: int) -> Tensor:
        return torch.randint(size, shape, generator=random).to(device)

    lengths = [frames, frames - 2]
    states = torch.arange(size, device=device)
    common = lengths, scores(size), scores(size)
    if kind == "ctc":  # it has no start or end, and its blank is one label more
        leaves.clear()
        space: Space = Ctc(scores(2, frames, size + 1), lengths, blank=-1)
    elif kind == "chain":
        space = Chain(scores(2, frames, size), scores(size, size), *common)
    elif kind == "masked":  # with transitions for each position
        mask = (torch.arange(frames, device=device) != 1).expand(2, -1)
        space = Chain(
            scores(2, frames, size), scores(2, frames - 1, size, size), *common, mask=mask
        )
    elif kind == "segments":
        space = SemiMarkov(scores(2, frames, 3, size), scores(size, size), *common)
    elif kind == "frames":
        emissions, onset, offset = scores(3, 2, frames, size)
        joins = scores(3, size), scores(size, size)
        space = SemiMarkov.from_frames(
            emissions, joins[0], joins[1], *common, onset=onset, offset=offset
        )
    else:  # the loops on state 0 allow every reference
        arcs = torch.cat([torch.stack([0 * states, 0 * states, states], 1), indices(2 * size, 3)])
        space = Graph(scores(2, frames, size), arcs, scores(3 * size), *common)
    references: list[Reference] = [Transcript(indices(2, tokens), [tokens, tokens - 1], split=True)]
    if not transcript_only:
        references.append(indices(2, frames))
    losses = [loss(space, x) for x in references for loss in (hinge_loss, cml_loss)]
    losses += [
        softmax_margin_loss(space, references[-1]),
        space.restrict(references[0]).entropy().sum(),
    ]
    losses += [
        mbr_loss(space, references[-1], cost=OverlapCost([0]) if kind == "segments" else None)
    ]
    total = torch.stack(losses)
    return [space.viterbi().labels, total.detach(), *torch.autograd.grad(total.sum(), leaves)]


def assert_agree(got: list[Tensor], wanted: list[Tensor]) -> None:
    tolerance = 2e-4 if wanted[-1].dtype == torch.float32 else 1e-9
    torch.testing.assert_close(got, wanted, atol=tolerance, rtol=tolerance, check_device=False)
