"""The model that a command's arguments ask for."""

from argparse import Namespace
from typing import cast

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer, WordRecognizer, load


def load_model(arguments: Namespace) -> Recognizer:
    model = load(arguments.model, trusted=arguments.trusted)
    if model.units == "words":
        _apply_word_options(cast(WordRecognizer, model), arguments)
    elif arguments.add_words or arguments.guess or arguments.refine:
        raise InputError(
            f"--add-words, --guess and --refine need a word model, which {arguments.model} is not"
        )
    elif arguments.lexicon or arguments.language_model or arguments.beam or arguments.rescore:
        raise InputError(
            f"{arguments.model} recognises phones, so it takes no lexicon, language model or beam"
        )
    return model


def _apply_word_options(model: WordRecognizer, arguments: Namespace) -> None:
    model.beam = arguments.beam or model.beam
    if arguments.lexicon or arguments.language_model:
        model.set_language(arguments.lexicon, arguments.language_model)
    if arguments.add_words:
        model.add_words(arguments.add_words)
    model.set_rescoring(arguments.rescore)
    if arguments.guess is not None:
        model.guess_pronunciations = arguments.guess
    if arguments.refine is not None:
        model.refine_boundaries = arguments.refine
