"""The `ssvm` command. A subcommand's module, and torch with it, is imported only to run it."""

import atexit
import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from ssvm_torch.cli.arguments import make_parser
from ssvm_torch.errors import InputError, printable

_USUAL = gc.get_threshold()
_RARELY = 1_000_000  # new objects between two searches for cycles


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        _collect_rarely()
    argv = list(sys.argv[1:] if argv is None else argv)
    # Hydra reads the arguments of `train` itself.
    arguments = make_parser().parse_args(argv[:1] if argv[:1] == ["train"] else argv)
    arguments.overrides = argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a label
        sys.stdout.reconfigure(errors="backslashreplace")
    log = logging.getLogger("ssvm_torch")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_PrintableMessages())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        status: int = importlib.import_module(f"{__name__}.{arguments.module}").run(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        report(error)
        return 1
    except (MemoryError, RuntimeError) as error:
        if not _is_lack_of_memory(error):
            raise
        report(InputError("out of memory; use shorter utterances or a smaller data.batch_size"))
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)


def _collect_rarely() -> None:
    """Looking for cycles among the objects of torch and of a lexicon would take seconds."""
    gc.set_threshold(_RARELY)
    atexit.register(gc.freeze)


def collect_as_usual() -> None:
    """For training, once its imports are done: its garbage may hold large tensors."""
    if gc.get_threshold()[0] == _RARELY:
        gc.freeze()
        gc.set_threshold(*_USUAL)


def _is_lack_of_memory(error: Exception) -> bool:
    import torch

    # Only torch's allocator for the CPU has no type of its own: it raises a plain RuntimeError.
    typed = isinstance(error, (MemoryError, torch.OutOfMemoryError))
    return typed or "DefaultCPUAllocator" in str(error)


def report(error: Exception) -> None:
    print(f"ssvm: error: {printable(str(InputError.of(error)))}", file=sys.stderr)


class Failures:
    """Of single recordings, which do not stop the rest. `status` is the command's."""

    status = 0

    def report(self, error: InputError) -> None:
        report(error)
        self.status = 1


class _PrintableMessages(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(record.message)
