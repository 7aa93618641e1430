"""The time-delay network at a lower frame rate, and its quick forms of convolution and dropout."""

import pytest
import torch
from torch import nn

from ssvm_torch.recognizer import PhoneRecognizer, acoustic, load
from ssvm_torch.scorers import Tdnn
from ssvm_torch.scorers.convolution import convolve_by_products, drop


@pytest.mark.parametrize("frames", [3, 6, 12, 39])
@pytest.mark.parametrize(
    "shape", [(3, 1, 1, 1), (3, 1, 3, 3), (5, 1, 4, 2), (1, 1, 0, 1), (5, 3, 1, 1), (3, 3, 0, 1)]
)
def test_products_give_the_convolution_and_its_gradients(shape, frames):
    layer = nn.Conv1d(4, 5, *shape).double()
    x = torch.randn(2, frames, 4, dtype=torch.float64, requires_grad=True)
    found, wanted = convolve_by_products(layer, x), layer(x.mT).mT
    torch.testing.assert_close(found, wanted)
    inputs, slope = [x, *layer.parameters()], torch.randn_like(wanted)
    torch.testing.assert_close(*(torch.autograd.grad(y, inputs, slope) for y in (found, wanted)))


def test_dropout_drops_its_share_and_keeps_the_mean():
    layer, x = nn.Dropout(0.3), torch.ones(333, 401)
    y = drop(layer, x)
    assert (y == 0).float().mean() == pytest.approx(0.3, abs=0.005)
    assert y.max() == pytest.approx(1 / 0.7, abs=1e-4)
    assert torch.equal(drop(layer.eval(), x), x)


@pytest.mark.parametrize("stride", [2, 3])
def test_padding_has_no_effect_at_a_stride(stride):
    network, x = Tdnn(4, None, 8, (2, 1, 3), 3, stride=stride).eval(), torch.randn(7, 20, 4)
    lengths = torch.tensor([20, 19, 18, 17, 3, 2, 1])
    for row, y, length in zip(x, network(x, lengths), lengths.tolist(), strict=True):
        alone = network(row[None, :length])[0]
        assert len(alone) == -(-length // stride)
        torch.testing.assert_close(y[: len(alone)], alone, atol=1e-4, rtol=0)


def test_context_is_how_far_a_strided_network_sees():
    network = Tdnn(4, None, 32, (2, 1, 1), 3, stride=3).double().eval()
    x = torch.randn(1, 60, 4, dtype=torch.float64, requires_grad=True)
    (network(x)[0, 10] * torch.randn(32)).sum().backward()
    seen = (x.grad[0].abs().sum(1) > 1e-9).nonzero()[:, 0].tolist()
    assert seen == list(range(30 - network.context, 33 + network.context))


@pytest.mark.parametrize("part", ["encoder", "scorer"])
def test_a_strided_model_scores_alike_in_blocks(phone_run, monkeypatch, part):
    config = load(phone_run).config
    config["model"]["scorer"] = {"_target_": "ssvm_torch.scorers.Linear"}
    config["model"][part] = {"_target_": "ssvm_torch.scorers.Tdnn", "channels": 8, "stride": 3}
    model = PhoneRecognizer(config).eval()
    for weight in model.scorer.parameters():
        nn.init.normal_(weight, std=0.3)
    features = torch.randn(200, model.front_end.output_size)
    (whole,) = model(features[None])
    assert (model.stride, whole.shape[1]) == (3, 67)
    monkeypatch.setattr(acoustic, "_BLOCK", 40)
    torch.testing.assert_close(model.first_pass(features).scores[0], whole, atol=1e-4, rtol=0)
