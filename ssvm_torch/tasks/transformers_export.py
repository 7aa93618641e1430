"""Writes a fine-tuned CTC model in the files of transformers."""

import json
import logging
from pathlib import Path
from typing import Any, cast

import torch

from ssvm_torch.errors import InputError
from ssvm_torch.features import HubEncoder, HubFrontEnd
from ssvm_torch.features.hub import networks
from ssvm_torch.features.hub.families import config_of
from ssvm_torch.features.hub.files import from_extra
from ssvm_torch.language.ctc_spelling import WORD_END
from ssvm_torch.recognizer import CtcRecognizer, Recognizer
from ssvm_torch.scorers import Linear

log = logging.getLogger(__name__)

_ADVICE = (
    "A model can be exported if it was trained with init_from a CTC model of transformers, or with "
    "model=ctc_linear on w2v-BERT or the wav2vec 2.0 family"
)


def write_transformers(model: Recognizer, folder: Path) -> None:
    if obstacle := _obstacle(model):
        raise InputError(f"transformers has no class for {obstacle}. {_ADVICE}")
    ctc = cast(CtcRecognizer, model)
    with networks.quiet():
        _network(ctc).save_pretrained(folder)
        _processor(ctc, folder).save_pretrained(folder)
    if not ctc.language.is_empty:
        log.info(
            "The language model is not exported, so transformers takes each frame's best token"
        )


def _obstacle(model: Recognizer) -> str | None:
    encoder = model.encoder
    if model.kind != "ctc":
        return "a model that is not CTC"
    if not (isinstance(encoder, HubEncoder) and isinstance(model.front_end, HubFrontEnd)):
        return "an encoder that is not one of its own"
    if not encoder.stack.family.has_ctc_class:
        return "CTC on Whisper's encoder"
    if len(encoder.stack.taps) > 1 or type(model.scorer) is not Linear:
        return "a head that is more than one linear layer"
    if cast(CtcRecognizer, model).language.speller.starts_words:
        return "a CTC tokenizer of subwords"
    if model.normalize.mean.any() or (model.normalize.deviation != 1).any():
        return "features that are normalised, as by initialize.normalization=true"
    return None


def _network(model: CtcRecognizer) -> Any:
    config = config_of(
        model.encoder.network.config.to_dict(),
        vocab_size=len(model.labels),
        pad_token_id=model.blank,
    )
    with torch.random.fork_rng([]):
        network = from_extra("transformers").AutoModelForCTC.from_config(config)
    weights = model.encoder.network.state_dict()
    if (convolutions := cast(HubFrontEnd, model.front_end).convolutions) is not None:
        weights |= convolutions.state_dict(prefix="feature_extractor.conv_layers.")
    network.base_model.load_state_dict(weights)
    head = {"bias": torch.zeros(len(model.labels))} | model.scorer.state_dict()
    network.lm_head.load_state_dict(head)
    return network


def _processor(model: CtcRecognizer, folder: Path) -> Any:
    transformers = from_extra("transformers")
    labels = model.labels
    vocabulary = folder / "vocab.json"
    vocabulary.write_text(json.dumps({x: i for i, x in enumerate(labels)}), encoding="utf-8")
    tokenizer = transformers.Wav2Vec2CTCTokenizer(
        str(vocabulary),
        pad_token=labels[model.blank],
        word_delimiter_token=" " if " " in labels else WORD_END,
        unk_token=next((x for x in labels if x.lower() in ("<unk>", "[unk]")), "<unk>"),
        bos_token=None,
        eos_token=None,
    )
    front_end = cast(HubFrontEnd, model.front_end)
    spectral = front_end.convolutions is None
    make = transformers.Wav2Vec2BertProcessor if spectral else transformers.Wav2Vec2Processor
    return make(front_end.extractor, tokenizer)
