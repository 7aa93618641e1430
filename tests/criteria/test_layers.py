"""The layers as PyTorch modules: their arguments, their state, and the meta device."""

import copy
import math
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import ssvm_torch as ssvm
from ssvm_torch.compat import CRF
from ssvm_torch.scorers import GaussianDurations, LearnedDurations

RULES = {
    "allowed": [[True, True, False], [True, True, True], [False, True, True]],
    "allowed_start": [True, True, False],
    "allowed_end": [True, False, True],
}
TENSORS = {name: torch.tensor(x) for name, x in RULES.items()}
KINDS = [ssvm.ChainLayer, partial(ssvm.SemiMarkovLayer, max_duration=2)]


def gaussian(**factory):
    durations = GaussianDurations(3, 4, logarithmic=True, **factory)
    return ssvm.SemiMarkovLayer(3, 4, durations=durations, **RULES, **factory)


MAKERS = {
    "plain": partial(ssvm.ChainLayer, 3),
    "lists": partial(ssvm.ChainLayer, 3, **RULES),
    "tensors": partial(ssvm.ChainLayer, 3, **TENSORS),
    "tags": partial(ssvm.ChainLayer.for_tags, ["O", "B-X", "I-X"]),
    "segments": partial(ssvm.SemiMarkovLayer, 3, 2, **RULES),
    "gaussian": gaussian,
}
every_layer = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def trained(module):
    for x in module.parameters():
        nn.init.normal_(x)
    return module


def assert_same(layer, wanted):
    torch.testing.assert_close(layer.state_dict(), wanted.state_dict())
    assert all(type(x) is nn.Parameter and x.requires_grad for x in layer.parameters())
    assert all(type(x) is torch.Tensor for x in layer.buffers())
    scores = torch.randn(2, 5, 3, dtype=wanted.start.dtype)
    torch.testing.assert_close(layer.space(scores).marginals(), wanted.space(scores).marginals())


@every_layer
def test_dtype_and_reset(make):
    layer = trained(make(dtype=torch.float64))
    assert {x.dtype for x in layer.parameters()} == {torch.float64}
    layer.reset_parameters()
    assert_same(layer, make().double())


@every_layer
def test_from_the_meta_device(make):
    with torch.device("meta"):
        ambient = make()
    copied = copy.deepcopy(make(device="meta").double().float())
    for layer in (ambient, copied, make(device="meta"), make().to("meta")):
        assert all(x.is_meta for x in layer.state_dict().values())
        trained(layer.to_empty(device="cpu")).reset_parameters()
        assert_same(layer, make())


@every_layer
def test_to_empty_keeps_the_constraints(make):
    layer = make().to_empty(device="cpu")
    layer.reset_parameters()
    assert_same(layer, make())


@every_layer
def test_assigning_a_state(make):
    saved, layer = trained(make()), make(device="meta")
    layer.load_state_dict(saved.state_dict(), assign=True)
    assert_same(layer, saved)


@pytest.mark.parametrize(
    "kind, sizes, options",
    [
        (ssvm.ChainLayer, [3], RULES),
        (ssvm.SemiMarkovLayer, [3, 2], TENSORS),
        (LearnedDurations, [3, 4], {}),
        (GaussianDurations, [3, 4], {}),
    ],
)
def test_skip_init(kind, sizes, options):
    module = trained(nn.utils.skip_init(kind, *sizes, **options))
    module.reset_parameters()
    torch.testing.assert_close(module.state_dict(), kind(*sizes, **options).state_dict())


def test_gaussian_durations_start_at_the_moments_of_a_flat_distribution():
    durations = GaussianDurations(2, 5)
    wanted = (-((torch.arange(1.0, 6) - 3) ** 2) / (2 * 2)).log_softmax(0)
    torch.testing.assert_close(durations(), wanted[:, None].expand(5, 2))


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("assign", [False, True])
def test_a_constraint_without_values_is_reported_until_it_is_loaded(name, assign):
    with torch.device("meta"):
        layer = ssvm.ChainLayer(3, **RULES | {name: torch.ones(TENSORS[name].shape).bool()})
    layer.to_empty(device="cpu").to("cpu").reset_parameters()
    with pytest.raises(RuntimeError, match=f"{name} was made on the meta device"):
        layer.decode(torch.zeros(1, 2, 3))
    saved = trained(MAKERS["lists"]())
    layer.load_state_dict(saved.state_dict(), assign=assign)
    assert_same(layer, saved)


def test_a_cost_without_values_is_reported():
    layer = ssvm.ChainLayer(3, cost=torch.ones(3, 3, device="meta"))
    with pytest.raises(RuntimeError, match="cost was made on the meta device"):
        layer(torch.zeros(1, 2, 3), torch.zeros(1, 2).long())


@pytest.fixture
def tagger(tmp_path):
    """Gives a BERT tagger's class for a layer's maker, and saves an encoder in tmp_path."""
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 4, "intermediate_size": 4, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=5, num_hidden_layers=1, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path)

    def with_layer(make, resets=False):
        class Tagger(transformers.BertPreTrainedModel):
            def __init__(self, config):
                super().__init__(config)
                self.bert, self.layer = transformers.BertModel(config), make()
                self.post_init()

            def _init_weights(self, module):
                super()._init_weights(module)
                if resets and module is self.layer:
                    module.reset_parameters()

        return Tagger

    return with_layer


@every_layer
@pytest.mark.parametrize("resets", [False, True])
def test_from_pretrained(make, resets, tagger, tmp_path):
    kind = tagger(make, resets)
    model = kind.from_pretrained(tmp_path)
    assert_same(model.layer, make())
    trained(model.layer).allowed[1, 1] = False
    model.save_pretrained(tmp_path / "tagger")
    assert_same(kind.from_pretrained(tmp_path / "tagger").layer, model.layer)


def test_from_pretrained_with_a_constraint_without_values(tagger, tmp_path):
    lost = torch.ones(3, 3, dtype=torch.bool, device="meta")  # as a tensor made in __init__ is
    kind = tagger(partial(ssvm.ChainLayer, 3, allowed=lost))
    with pytest.raises(RuntimeError, match='allowed was made on the meta device.*device="cpu"'):
        kind.from_pretrained(tmp_path)
    model = tagger(partial(ssvm.ChainLayer, 3, allowed=RULES["allowed"])).from_pretrained(tmp_path)
    trained(model).save_pretrained(tmp_path / "tagger")
    assert_same(kind.from_pretrained(tmp_path / "tagger").layer, model.layer)


def test_from_pretrained_initialises_the_stand_in_crf(tagger, tmp_path):
    crf = tagger(partial(CRF, 9)).from_pretrained(tmp_path).layer
    assert all(x.std() > 0.01 and x.abs().max() <= 0.1 for x in crf.parameters())


def test_the_keys_of_the_state():
    keys = ["transitions", "start", "end", "allowed"]
    assert list(ssvm.ChainLayer(3, allowed=RULES["allowed"]).state_dict()) == keys
    assert list(ssvm.SemiMarkovLayer(3, 2).state_dict()) == [*keys, "durations.table"]
    assert list(GaussianDurations(3, 2).state_dict()) == ["mean", "log_deviation", "bias"]
    assert list(MAKERS["lists"]().state_dict()) == [*keys, "allowed_start", "allowed_end"]


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_first_and_last_constraints_come_from_whichever_has_them(device):
    saved = trained(MAKERS["lists"]())
    plain = ssvm.ChainLayer(3, device=device)
    plain.load_state_dict(saved.state_dict(), assign=device == "meta")
    assert_same(plain, saved)
    state = {key: x for key, x in saved.state_dict().items() if "allowed_" not in key}
    constrained = MAKERS["lists"](device=device)
    constrained.load_state_dict(state, assign=device == "meta")
    assert_same(constrained, saved)
    assert len(state) == 4


@every_layer
def test_pickling(make):
    layer = trained(make())
    assert_same(pickle.loads(pickle.dumps(layer)), layer)


def test_the_layer_has_its_own_copy_of_a_constraint():
    allowed = torch.ones(3, 3, dtype=torch.bool)
    layers = [ssvm.ChainLayer(3, allowed=allowed, device=device) for device in ("cpu", "meta")]
    allowed[0] = False
    assert all(layer.to_empty(device="cpu").allowed.all() for layer in layers)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"batch_first": True}, TypeError, "no argument 'batch_first'"),
        ({"criterion": "cml", "margin": 1.0}, TypeError, "no argument 'margin'.*'cml' takes"),
        ({"reference": None}, TypeError, "no argument 'reference'"),
        ({"dtype": torch.int64}, TypeError, "dtype must be a floating"),
        ({"allowed": torch.zeros(3, 3)}, TypeError, "allowed must have dtype torch.bool"),
        ({"allowed_start": [0, 0, -math.inf]}, TypeError, "allowed_start must have dtype"),
        ({"allowed_end": [0, 1, 2]}, ValueError, "allowed_end must hold only true and false"),
        ({"allowed_end": [True]}, ValueError, r"allowed_end must have shape \[C\] with C=3"),
        ({"allowed": [[True], [True, False]]}, TypeError, "allowed must be a tensor or nested"),
        ({"allowed_start": "BIO"}, TypeError, "allowed_start must be a tensor or nested"),
    ],
)
def test_bad_arguments_are_refused_at_once(kind, options, error, message):
    with pytest.raises(error, match=message):
        kind(3, **options)


def test_options_reach_the_criterion():
    scores, margin = torch.zeros(2, 2, 3), torch.tensor(1.0)
    labels = torch.tensor([[0, 1], [2, 2]])  # the second may not begin so
    layer = MAKERS["tags"](
        criterion="hinge", margin=margin, reduction="token_mean", zero_infinity=True
    )
    assert layer(scores, labels).item() == 2 / 4
    margin.fill_(3)
    assert layer(scores, labels).item() == 6 / 4


def test_integers_serve_as_bools():
    layer = ssvm.ChainLayer(3, **{name: x.byte() for name, x in TENSORS.items()})
    assert_same(layer, MAKERS["lists"]())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64])
def test_a_mask_in_the_place_of_lengths(kind, dtype):
    scores, mask = torch.zeros(2, 4, 3), torch.ones(2, 4, dtype=dtype)
    with pytest.raises(TypeError, match="like a mask"):
        kind(3)(scores, torch.zeros(2, 4).long(), mask)
    with pytest.raises(TypeError, match="like a mask"):
        kind(3).decode(scores, mask)


@every_layer
def test_compiling(make):
    layer, scores = trained(make()), torch.randn(2, 4, 3)
    labels = layer.decode(scores).labels
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(scores, labels), layer(scores, labels))


@pytest.mark.parametrize("name, place", [("start", 2), ("end", 1), ("transitions", (0, 2))])
def test_a_parameter_of_minus_infinity_survives_weight_decay(name, place):
    allowed = torch.ones(3, 3, dtype=torch.bool)[0 if name != "transitions" else ...]
    allowed[place] = False
    key = "allowed" if name == "transitions" else f"allowed_{name}"
    layers = ssvm.ChainLayer(3, "cml"), ssvm.ChainLayer(3, "cml", **{key: allowed})
    layers[0].decode(torch.zeros(1, 2, 3))
    getattr(layers[0], name).data[place] = -math.inf
    scores, labels = torch.randn(1, 2, 3), torch.tensor([[1, 0]])
    for layer in layers:
        optimizer = torch.optim.Adam(layer.parameters(), 0.1, weight_decay=1e-2)
        for _ in range(3):
            optimizer.zero_grad()
            layer(scores, labels).backward()
            optimizer.step()
    assert layers[0].state_dict()[name][place] == -math.inf
    torch.testing.assert_close(*(layer(scores, labels) for layer in layers))
