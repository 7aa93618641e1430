"""`ssvm align`."""

import logging
from argparse import Namespace
from collections import Counter
from functools import partial

from ssvm_torch.cli import report
from ssvm_torch.cli.models import adapter, load_corpus, load_model
from ssvm_torch.cli.output import write_results
from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.recognizer import PhoneRecognizer, Transcription
from ssvm_torch.recognizer.evaluation import reference_text

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    model, faults, unknown = load_model(arguments), list[InputError](), Counter[str]()
    corpus = load_corpus(arguments, model, faults)
    if arguments.out.resolve().is_relative_to(corpus.root.resolve()):
        raise InputError(
            f"--out: {arguments.out} lies inside the corpus, which is never written to"
        )
    listing = arguments.out / "unknown_words.txt"
    adapt = adapter(model, [(u.session, u.source) for u in corpus.utterances])

    def align(utterance: Utterance) -> list[Transcription]:
        text = reference_text(utterance, isinstance(model, PhoneRecognizer))
        adapt(utterance.session)
        try:
            result = model.align(utterance.source, text)
        except InputError as error:
            raise InputError(
                f"{utterance.source}: {str(error).removeprefix(f'{utterance.source}: ')}"
            ) from None
        unknown.update(result.unknown)
        return [result]

    for fault in faults:
        report(fault)
    jobs = {utterance.name: partial(align, utterance) for utterance in corpus.utterances}
    failures = write_results(jobs, arguments, also=[listing])
    if unknown:
        write_text(listing, "".join(f"{word}\t{count}\n" for word, count in unknown.most_common()))
        shown = ", ".join(word for word, _ in unknown.most_common(20))
        log.warning(
            "Aligned as garbage, as the lexicon lacks them: %s (all are in %s)", shown, listing
        )
    log.info(
        "Aligned %d of %d recordings into %s",
        len(jobs) - failures,
        len(jobs) + len(faults),
        arguments.out,
    )
    return 1 if failures or faults else 0
