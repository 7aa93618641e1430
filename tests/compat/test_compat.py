"""`compat.CRF` beside the pytorch-crf that it stands in for."""

import pytest
import torch
from torch.testing import assert_close

from ssvm_torch.compat import CRF

torchcrf = pytest.importorskip("torchcrf")
pytestmark = pytest.mark.filterwarnings("ignore:where received a uint8")


def pair(size=4, batch_first=False):
    theirs, ours = torchcrf.CRF(size, batch_first), CRF(size, batch_first)
    for x in theirs.parameters():
        torch.nn.init.normal_(x)
    ours.load_state_dict(theirs.state_dict())
    return ours, theirs


def batch(length=6, size=4, batch_first=False, dtype=torch.bool):
    mask = torch.arange(length)[:, None] < torch.tensor([length, 1, (length + 1) // 2])
    parts = torch.randn(length, 3, size), torch.randint(size, (length, 3)), mask.to(dtype)
    emissions, tags, mask = (x.transpose(0, 1) if batch_first else x for x in parts)
    return emissions.requires_grad_(), tags, None if dtype is None else mask


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("dtype", [None, torch.bool, torch.uint8])
@pytest.mark.parametrize("length, size", [(6, 4), (1, 3), (3, 1)])
def test_values_gradients_and_tags(batch_first, dtype, length, size):
    crfs = pair(size, batch_first)
    emissions, tags, mask = batch(length, size, batch_first, dtype)
    for options in [{}, *({"reduction": x} for x in ("none", "sum", "mean", "token_mean"))]:
        results = []
        for crf in crfs:
            value = crf(emissions, tags, mask, **options)
            inputs = [emissions, *crf.parameters()]
            weights = torch.arange(1.0, value.numel() + 1).view(value.shape)
            results.append(
                (value, torch.autograd.grad(value, inputs, weights, materialize_grads=True))
            )
        assert_close(*results, atol=2e-5, rtol=1e-5)
    assert crfs[0].decode(emissions, mask=mask) == crfs[1].decode(emissions, mask=mask)


def test_one_seed_gives_one_start_and_the_states_are_interchangeable():
    made = []
    for kind in (CRF, torchcrf.CRF):
        torch.manual_seed(1)
        crf = kind(num_tags=5, batch_first=True)
        first = {name: x.clone() for name, x in crf.state_dict().items()}
        crf.reset_parameters()
        made.append((crf, first))
    (ours, our_first), (theirs, their_first) = made
    assert list(our_first) == list(their_first)
    assert_close(our_first, their_first, atol=0, rtol=0)
    assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)
    theirs.load_state_dict(our_first)
    assert_close(theirs.state_dict(), our_first)
    assert (repr(ours), ours.num_tags, ours.batch_first) == (repr(theirs), 5, True)


@pytest.mark.parametrize(
    "call",
    [
        lambda crf, x, y, mask: type(crf)(0),
        lambda crf, x, y, mask: crf(x[0], y),
        lambda crf, x, y, mask: crf(x[..., :2], y),
        lambda crf, x, y, mask: crf(x, y[:2]),
        lambda crf, x, y, mask: crf(x, y, mask[:2]),
        lambda crf, x, y, mask: crf(x, y, ~mask),
        lambda crf, x, y, mask: crf(x, y, reduction="max"),
        lambda crf, x, y, mask: crf.decode(x[0]),
        lambda crf, x, y, mask: crf.decode(x, mask[:2]),
        lambda crf, x, y, mask: crf.decode(x, ~mask),
    ],
)
@pytest.mark.parametrize("batch_first", [False, True])
def test_the_errors_are_the_same(call, batch_first):
    messages = set()
    for crf in pair(batch_first=batch_first):
        with pytest.raises(ValueError) as error:
            call(crf, *batch(batch_first=batch_first))
        messages.add(str(error.value))
    assert len(messages) == 1


@pytest.mark.parametrize("tag", [-100, 4])
def test_a_tag_out_of_range_is_an_error_only_where_it_is_read(tag):
    (ours, theirs), (emissions, tags, mask) = pair(), batch()
    padded = tags.masked_fill(~mask, tag)
    for crf in (ours, theirs):
        with pytest.raises(IndexError, match=str(tag)):
            crf(emissions, padded)
    assert_close(ours(emissions, padded, mask.long()), theirs(emissions, tags, mask))


def test_holes_are_skipped():
    (ours, theirs), (emissions, tags, _) = pair(), batch()
    kept = torch.tensor([True, False, True, True, False, True])
    mask = kept[:, None].expand(6, 3)
    assert_close(ours(emissions, tags, mask), theirs(emissions[kept], tags[kept]))
    assert ours.decode(emissions, mask) == theirs.decode(emissions[kept])


@pytest.mark.parametrize("own", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("given", [torch.float32, torch.float64, torch.bfloat16])
def test_dtypes(own, given):
    emissions, tags, mask = batch()
    results = [crf.to(own)(emissions.to(given), tags.int(), mask) for crf in pair()]
    assert_close(*results, atol=0, rtol=0.03 if torch.bfloat16 in (own, given) else 1e-5)


def test_an_empty_batch():
    emissions, tags, mask = (x[:, :0] for x in batch())
    assert [(x(emissions, tags, mask).item(), x.decode(emissions)) for x in pair()] == [(0, [])] * 2


def test_per_sample_gradients():
    (ours, theirs), (emissions, tags, mask) = pair(), batch()

    def likelihood(weights, *example):
        return torch.func.functional_call(ours, weights, tuple(x[:, None] for x in example))

    each = torch.func.vmap(torch.func.grad(likelihood), (None, 1, 1, 1))
    found = each(dict(ours.named_parameters()), emissions, tags, mask)["transitions"]
    values = theirs(emissions, tags, mask, "none")
    wanted = [torch.autograd.grad(x, theirs.transitions, retain_graph=True)[0] for x in values]
    assert_close(found, torch.stack(wanted))
    with pytest.raises(ValueError, match="reference holds"):
        each(dict(ours.named_parameters()), emissions, -1 - tags, mask)
