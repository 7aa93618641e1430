"""The model that a command's arguments ask for."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import CtcRecognizer, Recognizer, WordRecognizer, load


def load_model(arguments: Namespace) -> Recognizer:
    model = load(arguments.model, trusted=arguments.trusted, device=arguments.device)
    if (arguments.hotwords or arguments.detect_speech) and model.units != "words":
        flag = "--hotwords" if arguments.hotwords else "--detect-speech"
        raise InputError(f"{flag} needs a model of words, which {arguments.model} is not")
    if arguments.detect_speech is not None:
        model.detect_speech = arguments.detect_speech
    _OPTIONS[model.kind](model, arguments)
    if arguments.strict is not None and model.units == "words":
        model.strict_alignment = arguments.strict
    elif arguments.strict is False:
        raise InputError(f"--no-strict needs a model of words, which {arguments.model} is not")
    return model


def _refuse_word_options(model: Recognizer, arguments: Namespace) -> None:
    if arguments.add_words or arguments.guess or arguments.refine:
        raise InputError(
            f"--add-words, --guess and --refine need a word model, which {arguments.model} is not"
        )
    if arguments.lexicon or arguments.language_model or arguments.beam or arguments.rescore:
        raise InputError(
            f"{arguments.model} recognises phones, so it takes no lexicon, language model or beam"
        )


def _apply_word_options(model: WordRecognizer, arguments: Namespace) -> None:
    model.beam = arguments.beam or model.beam
    if arguments.lexicon or arguments.language_model:
        model.set_language(arguments.lexicon, arguments.language_model)
    if arguments.add_words:
        model.add_words(arguments.add_words)
    model.set_hotwords(arguments.hotwords)
    model.set_rescoring(arguments.rescore)
    if arguments.guess is not None:
        model.guess_pronunciations = arguments.guess
    if arguments.refine is not None:
        model.refine_boundaries = arguments.refine


def _apply_ctc_options(model: CtcRecognizer, arguments: Namespace) -> None:
    for name in ("rescore", "guess", "refine"):
        if getattr(arguments, name):
            raise InputError(
                f"--{name} needs an HMM word model, and {arguments.model} is a CTC model"
            )
    if arguments.beam and not arguments.beam.is_integer():
        raise InputError(f"--beam counts a CTC model's prefixes, so it cannot be {arguments.beam}")
    model.beam = int(arguments.beam or model.beam)
    if model.beam == 1 and (arguments.lexicon or arguments.language_model or arguments.hotwords):
        raise InputError("a beam of 1 takes each frame's best token; give a wider --beam")
    if arguments.lexicon or arguments.language_model:
        model.set_language(arguments.lexicon, arguments.language_model)
    if arguments.add_words:
        model.add_words(arguments.add_words)
    model.set_hotwords(arguments.hotwords)


_OPTIONS: dict[str, Callable[[Any, Namespace], None]] = {
    "phones": _refuse_word_options,
    "words": _apply_word_options,
    "ctc": _apply_ctc_options,
}
