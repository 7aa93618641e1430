"""The model that a command's arguments ask for."""

from argparse import Namespace

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer, WordRecognizer, load


def load_model(arguments: Namespace) -> Recognizer:
    model = load(arguments.model, trusted=arguments.trusted)
    language = arguments.lexicon, arguments.language_model
    if isinstance(model, WordRecognizer):
        model.beam = arguments.beam or model.beam
        if any(language):
            model.set_language(*language)
    elif any(language) or arguments.beam:
        raise InputError(
            f"{arguments.model} recognises phones, so it takes no lexicon, language model or beam"
        )
    return model
