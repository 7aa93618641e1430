"""`ssvm decode`."""

import json
from argparse import Namespace
from pathlib import Path

from ssvm_torch.cli import Failures, pipe
from ssvm_torch.cli.models import load_model
from ssvm_torch.cli.tables import print_json
from ssvm_torch.errors import InputError
from ssvm_torch.tasks.decoding import as_lines, decode_each


def run(arguments: Namespace) -> int:
    form = arguments.format
    out = arguments.out
    failures = Failures()
    if Path("-") in arguments.audio:
        return pipe.run(arguments)
    if arguments.rate is not None:
        raise InputError("--rate is for raw audio from a pipe; a file tells its own")
    if form == "textgrid" and out is None:
        raise InputError("--format textgrid needs --out DIR")
    for decoded in decode_each(
        load_model(arguments),
        arguments.audio,
        out,
        form,
        arguments.nbest,
        arguments.overwrite,
        failures.report,
        title="Decoding" if out else None,  # a bar would come between the lines
    ):
        for line in () if out else as_lines(decoded, form):
            if form == "json":
                print_json(json.loads(line))
            else:
                print(line)
    return failures.status
