"""`ssvm lm`."""

import dataclasses
from argparse import Namespace

from ssvm_torch.cli.tables import print_json
from ssvm_torch.errors import InputError, printable
from ssvm_torch.tasks import LanguageModelReport, estimate_language_model

_SHOWN = 10  # unknown words


def run(arguments: Namespace) -> int:
    try:
        report = estimate_language_model(
            arguments.texts,
            arguments.out,
            arguments.order,
            mix=arguments.mix,
            weight=arguments.weight,
            held_out=arguments.held_out,
            held_out_share=arguments.held_out_share,
            overwrite=arguments.overwrite,
        )
    except MemoryError:
        raise InputError("out of memory; use less text or a lower --order") from None
    if arguments.json:
        print_json(dataclasses.asdict(report))
    else:
        _show(report, arguments)
    return 0


def _show(report: LanguageModelReport, arguments: Namespace) -> None:
    print(f"Text: {report.words:,} words in {report.sentences:,} sentences")
    if report.weight is not None:
        other = f"{1 - report.weight:g} for {arguments.mix}"
        print(printable(f"Weights: {report.weight:g} for the text, {other}"))
    sizes = ", ".join(f"{count:,} {n}-grams" for n, count in enumerate(report.ngrams, 1))
    print(printable(f"Wrote {arguments.out}: {sizes}"))
    if report.perplexity is None:
        return
    source = f"of {arguments.held_out}" if arguments.held_out else "set aside for a trial model"
    print(printable(f"Held out: {report.held_out_words:,} words {source}"))
    print(f"Perplexity: {report.perplexity:.2f}, without unknown words")
    unknown = sum(report.unknown_words.values())
    line = f"Unknown words: {unknown:,} ({unknown / report.held_out_words:.2%})"
    if unknown:
        line += f", led by {', '.join(list(report.unknown_words)[:_SHOWN])}"
    print(printable(line))
