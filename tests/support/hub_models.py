"""Tiny random models in the files of transformers, one of each kind."""

import json

import pytest
import torch

LETTERS = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ETAONIHSRDLUMWCFGYPBVK'XJQZ"]

_SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "intermediate_size": 16,
    "vocab_size": len(LETTERS),
    "initializer_range": 0.3,
}
_WAVES = _SIZES | {
    "conv_dim": [8] * 7,
    "num_conv_pos_embeddings": 4,
    "num_conv_pos_embedding_groups": 2,
}
_LARGE = _WAVES | {"do_stable_layer_norm": True, "feat_extract_norm": "layer", "conv_bias": True}
_BERT = _SIZES | {"conv_depthwise_kernel_size": 5}

# The model type and the settings of each kind that has a CTC class.
KINDS = {
    "wav2vec2": ("wav2vec2", _WAVES),
    "xls-r": ("wav2vec2", _LARGE),
    "mms": ("wav2vec2", _LARGE | {"adapter_attn_dim": 4}),
    "adapter": ("wav2vec2", _WAVES | {"add_adapter": True, "num_adapter_layers": 1}),
    "hubert": ("hubert", _WAVES),
    "wavlm": ("wavlm", _WAVES),
    "wavlm-large": ("wavlm", _LARGE),
    "data2vec": ("data2vec-audio", _WAVES),
    "unispeech": ("unispeech", _WAVES),
    "unispeech-sat": ("unispeech-sat", _WAVES),
    "w2v-bert": ("wav2vec2-bert", _BERT),
    "w2v-bert-adapter": ("wav2vec2-bert", _BERT | {"add_adapter": True}),
    "w2v-bert-rotary": ("wav2vec2-bert", _BERT | {"position_embeddings_type": "rotary"}),
}


def write_ctc_model(folder, kind="wav2vec2", normalize=True, **changes):
    """With its tokenizer and feature extractor. Returns the folder."""
    transformers = pytest.importorskip("transformers")
    model_type, settings = KINDS[kind]
    config = transformers.AutoConfig.for_model(model_type, **settings | changes)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = transformers.AutoModelForCTC.from_config(config)
    model.lm_head.bias.data[[0, 4]] = torch.tensor([-9.0, -2.0])  # so that it says something
    model.save_pretrained(folder)
    (folder / "vocab.json").write_text(json.dumps({x: i for i, x in enumerate(LETTERS)}))
    transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json")).save_pretrained(folder)
    if model_type == "wav2vec2-bert":
        transformers.SeamlessM4TFeatureExtractor().save_pretrained(folder)
    else:
        transformers.Wav2Vec2FeatureExtractor(do_normalize=normalize).save_pretrained(folder)
    return folder


def write_whisper(folder, **changes):
    transformers = pytest.importorskip("transformers")
    sizes = {"d_model": 16, "encoder_layers": 3, "decoder_layers": 1, "init_std": 0.1}
    sizes |= {f"{x}_attention_heads": 2 for x in ("encoder", "decoder")}
    sizes |= {f"{x}_ffn_dim": 16 for x in ("encoder", "decoder")}
    tokens = {f"{x}_token_id": 0 for x in ("pad", "bos", "eos", "decoder_start")}
    config = transformers.WhisperConfig(vocab_size=4, **sizes | tokens | changes)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        transformers.WhisperForConditionalGeneration(config).save_pretrained(folder)
    transformers.WhisperFeatureExtractor().save_pretrained(folder)
    return folder


def their_logits(folder, samples):
    """[T, C], by transformers alone."""
    transformers = pytest.importorskip("transformers")
    model = transformers.AutoModelForCTC.from_pretrained(folder, use_kernels=False)
    extractor = transformers.AutoFeatureExtractor.from_pretrained(folder)
    with torch.no_grad():
        return model(**extractor(samples.numpy(), sampling_rate=16000, return_tensors="pt")).logits[
            0
        ]
