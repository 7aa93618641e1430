"""`ssvm align`."""

from argparse import Namespace

from ssvm_torch.cli import Failures
from ssvm_torch.cli.models import load_model
from ssvm_torch.errors import InputError
from ssvm_torch.tasks import align_corpus
from ssvm_torch.tasks.report import FILES


def run(arguments: Namespace) -> int:
    replaced = [(arguments.out / x).resolve() for x in FILES]
    for flag, path in ("--add-words", arguments.add_words), ("--lexicon", arguments.lexicon):
        if path and path.resolve() in replaced:
            raise InputError(f"{flag}: {path} would be overwritten; move it first")
    failures = Failures()
    align_corpus(
        load_model(arguments),
        arguments.corpus,
        arguments.out,
        format=arguments.format,
        plot=arguments.plot,
        keep_tiers=arguments.keep_tiers,
        overwrite=arguments.overwrite,
        allow_pipes=arguments.allow_pipes,
        on_error=failures.report,
    )
    return failures.status
