"""Pretrained networks of every kind, against transformers' own forward pass."""

import copy
import json
import pickle

import pytest
import torch
from hub_models import KINDS, write_ctc_model, write_whisper
from safetensors.torch import load_file, save_file
from torch.testing import assert_close

from ssvm_torch.errors import InputError
from ssvm_torch.features import HubEncoder, HubFrontEnd, PretrainedEncoder
from ssvm_torch.features.hub.stack import Stack

transformers = pytest.importorskip("transformers")

CLOSE = {"atol": 1e-4, "rtol": 1e-4}


@pytest.fixture(scope="module", params=[*KINDS, "whisper"])
def folder(request, tmp_path_factory):
    path = tmp_path_factory.mktemp(request.param)
    whisper = request.param == "whisper"
    return str(write_whisper(path) if whisper else write_ctc_model(path, request.param))


def frames_for(folder, *lengths):
    torch.manual_seed(0)
    return torch.randn(len(lengths), max(lengths) + 2, HubFrontEnd(folder).output_size)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_padded_batch_equals_its_utterances_alone(folder, outputs):
    encoder = HubEncoder(None, folder, outputs=outputs).eval()
    lengths = [23, 1, 14, 0]
    x = frames_for(folder, *lengths)
    batch = encoder(x, torch.tensor(lengths))
    assert batch.isfinite().all()
    assert batch.shape == (4, -(-25 // encoder.stride), encoder.output_size)
    for row, y, length in zip(x, batch, lengths, strict=True):
        alone = encoder(row[None, :length])[0]
        assert len(alone) == -(-length // encoder.stride)
        assert_close(y[: len(alone)], alone, **CLOSE)


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_the_two_sides_of_any_cut_make_the_whole(folder, outputs):
    encoder = HubEncoder(None, folder, outputs=outputs).eval()
    x, lengths = frames_for(folder, 12, 12), torch.tensor([12, 12])
    whole = encoder(x, lengths)
    for cut in 1, 2, 3:
        below = encoder.stack.below(cut, x, lengths)
        assert below.shape[2] == encoder.stack.size_below(cut)
        assert_close(encoder.stack.above(cut, below, lengths), whole, **CLOSE)


@pytest.mark.parametrize("cut", [0, 2])
def test_checkpointing_keeps_the_gradients_of_the_tuned_layers(folder, cut):
    encoder = HubEncoder(None, folder).train()
    encoder.stack.tune_above(cut)
    x, lengths = frames_for(folder, 12, 7), torch.tensor([12, 7])
    x = encoder.stack.below(cut, x, lengths).detach() if cut else x
    found = []
    for checkpointing in False, True:
        torch.manual_seed(1)
        encoder.zero_grad()
        encoder.stack.above(cut, x, lengths, checkpointing)[0, :3].pow(3).sum().backward()
        found.append({k: y.grad for k, y in encoder.named_parameters() if y.grad is not None})
    assert_close(found[1], found[0])
    layers = {k.split("layers.")[1][0] for k in found[0] if "adapter." not in k and ".layers." in k}
    assert layers >= set("012"[cut:]) and (cut == 0 or layers == {"2"})


def test_the_settings_that_it_completes_build_it_again_with_no_files(folder):
    x = 0.1 * torch.randn(3000)
    front_end, encoder = HubFrontEnd(folder), HubEncoder(None, folder, layers=2).eval()
    stored = json.loads(json.dumps([front_end.completed_settings, encoder.completed_settings]))
    again = HubFrontEnd("gone", **stored[0], trusted=False)
    again.load_state_dict(front_end.state_dict())
    other = HubEncoder(again.output_size, "gone", **stored[1], trusted=False).eval()
    other.load_state_dict(encoder.state_dict())
    assert other.stack.depth == 2
    assert torch.equal(other(again(x)[None]), encoder(front_end(x)[None]))


def test_any_sound_has_a_frame(folder):
    front_end = HubFrontEnd(folder)
    assert [len(front_end(torch.randn(n))) for n in (0, 1, 300)] == [0, 1, 1]
    assert front_end(torch.zeros(8000)).isfinite().all()
    assert abs(len(front_end(torch.randn(8000), 8000)) - 50) <= 1


@pytest.mark.parametrize("length", [51, 97, 160])
def test_windows_neither_lose_nor_move_a_frame(folder, length, monkeypatch):
    """With layers that do nothing, a frame depends on a few neighbours and on no position."""
    encoder = HubEncoder(None, folder, window=1).eval()
    seen = []
    monkeypatch.setattr(Stack, "_embedded", lambda _, x, n: seen.extend(n) or x[..., :16])
    monkeypatch.setattr(Stack, "_layers", lambda self, x, *_: ([], x))
    monkeypatch.setattr(encoder.stack.family, "finish", lambda _, x: x[:, :: encoder.stride])
    x = frames_for(folder, length)[:, :length]
    assert torch.equal(encoder(x), x[:, :: encoder.stride, :16])
    assert len(seen) > 1 and max(seen) <= 50


def test_whisper_without_padding_is_whisper_of_that_length(tmp_path):
    """A model for 1 s of audio takes just that much, so transformers pads nothing."""
    folder = write_whisper(tmp_path, max_source_positions=50)
    weights = {
        k: x + 0.1 * torch.rand_like(x) for k, x in load_file(folder / "model.safetensors").items()
    }
    save_file(weights, folder / "model.safetensors", {"format": "pt"})  # the norms began as ones
    samples = 0.1 * torch.randn(16000)
    extractor = transformers.WhisperFeatureExtractor(chunk_length=1)
    spectra = extractor(samples.numpy(), sampling_rate=16000, return_tensors="pt").input_features
    theirs = transformers.WhisperModel.from_pretrained(folder).encoder
    wanted = theirs(spectra, output_hidden_states=True)
    frames = HubFrontEnd(str(folder))(samples)[None]
    assert_close(HubEncoder(160, str(folder)).eval()(frames), wanted.last_hidden_state, **CLOSE)
    mixed = HubEncoder(160, str(folder), outputs=2).eval()(frames)
    states = [torch.nn.functional.layer_norm(x, [16]) for x in (wanted.hidden_states[2], wanted[0])]
    assert_close(mixed, torch.cat(states, 2), **CLOSE)


def test_blocks_of_convolutions_join_exactly(tmp_path):
    front_end = HubFrontEnd(str(write_ctc_model(tmp_path, "xls-r")))
    samples = torch.randn(16123)
    whole = front_end(samples)
    front_end.block = 7 * 320
    assert_close(front_end(samples), whole, **CLOSE)


def without(folder, part):
    weights = load_file(folder / "model.safetensors")
    kept = {k: x.clone() for k, x in weights.items() if part not in k}
    assert len(kept) < len(weights)
    (folder / "model.safetensors").unlink()
    save_file(kept, folder / "model.safetensors", {"format": "pt"})


def test_a_masked_frame_takes_the_mask_embedding_only_if_the_checkpoint_has_one(tmp_path):
    still = {f"{x}_dropout": 0.0 for x in ("hidden", "attention", "activation")}
    folder = write_ctc_model(tmp_path, **still)
    x = torch.randn(1, 9, 8)
    x[0, 3] = 0
    encoder = HubEncoder(8, str(folder))
    assert not torch.allclose(encoder.train()(x), encoder.eval()(x))
    without(folder, "masked_spec_embed")
    lacking = HubEncoder(8, str(folder))
    assert not any("masked" in name for name in lacking.state_dict())
    assert_close(lacking.train()(x), encoder(x))
    again = HubEncoder(8, "gone", **lacking.completed_settings)
    again.load_state_dict(lacking.state_dict())


@pytest.mark.parametrize("make", [HubEncoder, PretrainedEncoder])
def test_no_other_weight_may_be_missing(tmp_path, make):
    without(write_ctc_model(tmp_path), "layers.1.attention.q_proj")
    with pytest.raises(
        InputError, match="its files lack 2 of its weights, such as encoder.layers.1"
    ):
        make(None, str(tmp_path))


@pytest.mark.parametrize("make", [HubEncoder, PretrainedEncoder])
def test_no_kernels_and_no_code_are_asked_for(tmp_path, make, monkeypatch):
    folder = write_ctc_model(tmp_path)
    config = json.loads((folder / "config.json").read_text())
    config["auto_map"] = {"AutoModel": "mine.Model", "AutoConfig": "mine.Config"}
    config["_attn_implementation"] = config["attn_implementation"] = "someone/kernel"
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "mine.py").write_text("raise SystemExit('the code has run')")
    asked = []
    monkeypatch.setattr(
        transformers.PreTrainedModel,
        "set_use_kernels",
        lambda self, use, *_, **__: asked.append(use),
        raising=False,
    )
    network = make(None, str(folder)).network
    assert not any(asked)
    assert network.config._attn_implementation == "sdpa"


def test_the_last_layer_of_a_base_model_stays_in_float32(tmp_path):
    encoder = HubEncoder(8, str(write_ctc_model(tmp_path))).eval()
    x = torch.randn(1, 9, 16)
    exact = [encoder.stack.above(cut, x) for cut in (1, 2)]
    with torch.autocast("cpu", torch.bfloat16):
        assert [torch.equal(encoder.stack.above(cut, x), exact[cut - 1]) for cut in (1, 2)] == [
            False,
            True,
        ]


def test_frozen_convolutions_take_no_gradient(tmp_path):
    encoder = PretrainedEncoder(320, str(write_ctc_model(tmp_path))).train()
    convolutions = encoder.network.feature_extractor
    assert convolutions(torch.randn(1, 999)).requires_grad
    assert not convolutions.requires_grad_(False)(torch.randn(1, 999)).requires_grad


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": 4}, "layers must be from 1 to 3, not 4"),
        ({"outputs": 0}, "outputs must be a positive integer"),
        ({"window": 0.5}, "window must be at least 1 second"),
        ({"input_size": 39}, "it needs features=hub"),
        ({"trusted": False}, "its architecture is missing"),
        ({"name": "openai/whisper-base"}, "no such folder; .* write hf:openai/whisper-base"),
        ({"architecture": {"model_type": "bert"}}, "its type is bert, and not one of wav2vec2"),
    ],
)
def test_wrong_arguments(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        HubEncoder(**{"input_size": None, "name": str(write_whisper(tmp_path))} | options)


def test_a_copy_has_its_own_network(tmp_path):
    encoder = HubEncoder(None, str(write_whisper(tmp_path)))
    for other in copy.deepcopy(encoder), pickle.loads(pickle.dumps(encoder)):
        assert other.stack.network is other.network is not encoder.network
