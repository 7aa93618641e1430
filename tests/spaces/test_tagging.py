"""Tagging schemes, first and last constraints, and masks, against enumeration."""

import itertools
from functools import partial

import pytest
import torch
from torch import nn

import ssvm_torch as ssvm

TYPES = ["PER", "creative-work"]
PREFIXES = {"BIO": "BI", "BIOES": "BIES", "BILOU": "BILU", "IOB1": "IB"}


def written(scheme, size, touching):
    """The prefixes of one span. `touching` is whether one of its type ends just before it."""
    if scheme in ("BIO", "IOB1"):
        return ("B" if scheme == "BIO" or touching else "I") + "I" * (size - 1)
    alone, last = "SE" if scheme == "BIOES" else "UL"
    return alone if size == 1 else "B" + "I" * (size - 2) + last


def well_formed(scheme, length, before=None):
    """What every way of placing spans on `length` words is written as."""
    if not length:
        yield ()
        return
    yield from (("O", *rest) for rest in well_formed(scheme, length - 1))
    for kind, size in itertools.product(TYPES, range(1, length + 1)):
        span = tuple(f"{x}-{kind}" for x in written(scheme, size, kind == before))
        yield from (span + rest for rest in well_formed(scheme, length - size, kind))


@pytest.mark.parametrize("scheme", PREFIXES)
@pytest.mark.parametrize("length", [1, 2, 3, 4])
def test_a_scheme_allows_just_the_well_formed_sequences(scheme, length):
    tags = ["O", *(f"{x}-{kind}" for x in PREFIXES[scheme] for kind in TYPES)]
    tags = [tags[i] for i in torch.randperm(len(tags))]
    wanted = set(well_formed(scheme, length))
    space = ssvm.ChainLayer.for_tags(tags, scheme).space(torch.randn(1, length, len(tags)))
    paths = space.nbest(len(wanted) + 1)
    found = paths.labels[paths.score.isfinite()].tolist()
    assert {tuple(tags[i] for i in row) for row in found} == wanted


def test_tags_without_types_or_without_o():
    layer = ssvm.ChainLayer.for_tags(("B", "I"), criterion="hinge", margin=2.0, dtype=torch.float64)
    assert layer.allowed.all() and layer.allowed_start.tolist() == [True, False]
    assert layer(torch.zeros(1, 3, 2), torch.tensor([[0, 1, 1]])).item() == 4
    assert ssvm.ChainLayer.for_tags(["O", "B-X"]).allowed.all()


@pytest.mark.parametrize(
    "tags, scheme, error, message",
    [
        (["O", "B-X"], "IOB2", ValueError, "scheme must be BIO or BIOES or BILOU or IOB1"),
        (["O", "S-X"], "BIO", ValueError, r"tags\[1\] is 'S-X', but a tag of BIO is B-TYPE"),
        (["O", "U-X"], "BIOES", ValueError, "'U-X'"),
        (["[PAD]", "O"], "BIO", ValueError, r"tags\[0\] is '\[PAD\]'"),
        (["O", "B_X"], "BIO", ValueError, "'B_X'"),
        (["O", "BI-X"], "BIO", ValueError, "'BI-X'"),
        (["O", "B-"], "BIO", ValueError, "'B-'"),
        (["O", ""], "BIO", ValueError, "''"),
        (["O", "B-X", "O"], "BIO", ValueError, "'O' twice"),
        (["O", "B-X", "I-Y"], "BIO", ValueError, "has 'I-Y' but not 'B-Y'"),
        (["O", "B-X", "I-X"], "BIOES", ValueError, "has 'B-X' but not 'E-X'"),
        (["O", "L-X"], "BILOU", ValueError, "has 'L-X' but not 'B-X'"),
        (["O", "B-X"], "IOB1", ValueError, "has 'B-X' but not 'I-X'"),
        ([], "BIO", ValueError, "empty"),
        ("BIO", "BIO", TypeError, "list of names"),
        ({"B-X": 1, "O": 0}, "BIO", TypeError, "order of the labels"),
        ([0, 1], "BIO", TypeError, r"tags\[0\] must be a string"),
    ],
)
def test_tags_that_do_not_fit(tags, scheme, error, message):
    with pytest.raises(error, match=message):
        ssvm.ChainLayer.for_tags(tags, scheme)


@pytest.mark.parametrize("kind", [ssvm.ChainLayer, partial(ssvm.SemiMarkovLayer, max_duration=2)])
def test_first_and_last_labels(kind):
    first, last = torch.tensor([True, True, False]), torch.tensor([False, True, True])
    scores, lengths = torch.randn(2, 3, 3), torch.tensor([3, 1])
    layer, free = kind(3, allowed_start=first, allowed_end=last), kind(3)
    paths = free.space(scores, lengths).nbest(100)
    kept = first[paths.labels[..., 0]] & last[paths.labels[[0, 1], :, lengths - 1]]
    wanted = paths.score.masked_fill(~kept, -torch.inf).logsumexp(1)
    torch.testing.assert_close(layer.space(scores, lengths).log_partition(), wanted)


def test_constraints_survive_weight_decay():
    layer = ssvm.ChainLayer.for_tags(["O", "B", "I"], criterion="cml")
    scores, labels = torch.tensor([[[0.0, 1, 5], [5, 0, 0]]]), torch.tensor([[1, 0]])
    optimizer = torch.optim.Adam(layer.parameters(), weight_decay=1e-4)
    layer(scores, labels).backward()
    optimizer.step()
    assert layer(scores, labels).item() == pytest.approx(0.32, abs=0.01)
    assert torch.equal(layer.decode(scores).labels, labels)


@pytest.mark.parametrize("criterion", ["hinge", "softmax_margin", "cml", "mbr", "mce"])
def test_a_mask_is_as_if_the_positions_were_cut_out(criterion):
    layer = ssvm.ChainLayer.for_tags(["O", "B", "I"], criterion=criterion, reduction="none")
    for x in layer.parameters():
        nn.init.normal_(x)
    labels = torch.tensor([[-100, 1, -100, 2, 0, -100], [1, -100, -100, 1, -100, 2]])
    scores, mask = 3 * torch.randn(2, 6, 3), labels != -100
    words = scores[mask].view(2, 3, 3)
    wanted = layer(words, labels[mask].view(2, 3))
    torch.testing.assert_close(layer(scores, labels, mask=mask), wanted)
    found = layer.decode(scores, mask=mask).labels
    assert torch.equal(found[mask], layer.decode(words).labels.flatten())
    assert (found[~mask] == -1).all()
    marginals = layer.space(scores, mask=mask).marginals()
    torch.testing.assert_close(marginals[mask], layer.space(words).marginals().flatten(0, 1))
