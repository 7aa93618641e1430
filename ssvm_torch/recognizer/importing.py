"""Opens a CTC model that is in the files of transformers."""

from pathlib import Path
from typing import Any

import torch

from ssvm_torch.defaults import defaults
from ssvm_torch.errors import InputError
from ssvm_torch.features.hub import files, networks
from ssvm_torch.features.hub.families import config_of, family_of
from ssvm_torch.language.ctc_spelling import WORD_END
from ssvm_torch.language.ctc_vocabulary import WORD_START
from ssvm_torch.recognizer.ctc import CtcRecognizer
from ssvm_torch.schema import plain


def lacks_ctc_head(folder: Path) -> bool:
    """Whether it holds transformers' files, but of a model that is not for CTC."""
    if not files.holds_transformers_files(folder):
        return False
    classes = files.read_json(folder / "config.json").get("architectures") or ()
    return not any(str(x).endswith("ForCTC") for x in classes)


def parts_for(name: str) -> dict[str, Any]:
    """The settings of the front end and the network, and of a linear head."""
    return {
        "features": {"_target_": "ssvm_torch.features.HubFrontEnd", "name": name},
        "model": plain(defaults("model/common/ctc"))
        | {
            "encoder": {"_target_": "ssvm_torch.features.HubEncoder", "name": name},
            "scorer": {"_target_": "ssvm_torch.scorers.Linear"},
        },
    }


def from_transformers(name: str, folder: Path) -> CtcRecognizer:
    """`name` is what the user has called the folder."""
    settings = files.read_json(folder / "config.json")
    family = family_of(config_of(settings))
    if not family.has_ctc_class or lacks_ctc_head(folder):
        raise InputError(
            f"it has no CTC head, so it cannot transcribe yet. To train one on your corpus, run "
            f"`ssvm train init_from={name} data.root=my-corpus`"
        )
    size = settings.get("vocab_size", 32)
    labels, blank = _tokens(folder, size, settings.get("pad_token_id", 0))
    bare = config_of(settings, num_hidden_layers=0, vocab_size=size)
    make = files.from_extra("transformers").AutoModelForCTC
    head = networks.load_weights(make, folder, bare)[0].lm_head
    with torch.random.fork_rng([]):
        model = CtcRecognizer(parts_for(str(folder)) | {"labels": labels, "blank": blank}, True)
    for part in model.config["features"], model.config["model"]["encoder"]:
        part["name"] = name
    model.scorer.load_state_dict(head.state_dict())
    model.detect_speech = True
    return model


def _tokens(folder: Path, size: int, blank: int) -> tuple[list[str], int]:
    """As transformers' tokenizer would write them, and which is the blank."""
    if not (numbers := files.read_json(folder / "vocab.json")):
        raise InputError("it has no vocab.json, which names the outputs of its head")
    settings = files.read_json(folder / "tokenizer_config.json")

    def special(key: str, default: str) -> Any:
        token = settings.get(key, default)
        return token["content"] if isinstance(token, dict) else token

    if all(isinstance(x, dict) for x in numbers.values()):  # MMS has one for each language
        numbers = numbers[settings.get("target_lang") or "eng"]
    names = {int(i): x["content"] for i, x in settings.get("added_tokens_decoder", {}).items()}
    names |= {i: x for x, i in (files.read_json(folder / "added_tokens.json") | numbers).items()}
    tokens = [names.get(i, f"<unused{i}>") for i in range(size)]
    if (padding := special("pad_token", "<pad>")) in tokens:
        blank = tokens.index(padding)
    if "Phoneme" in str(settings.get("tokenizer_class")):  # which parts all its tokens by spaces
        return [WORD_START + x for x in tokens], blank
    delimiter = special("word_delimiter_token", WORD_END)
    tokens = [WORD_END if x == delimiter else x for x in tokens]
    return [x.lower() for x in tokens] if settings.get("do_lower_case") else tokens, blank
