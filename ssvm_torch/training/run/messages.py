"""Which log messages a run shows. Each logger is left as it was found."""

import contextlib
import logging
import sys
from collections.abc import Iterator, Mapping


@contextlib.contextmanager
def at_levels(levels: Mapping[str, int]) -> Iterator[None]:
    """Sets the levels of the loggers of these names."""
    before = {name: logging.getLogger(name).level for name in levels}
    try:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        yield
    finally:
        for name, level in before.items():
            logging.getLogger(name).setLevel(level)


@contextlib.contextmanager
def on_stderr() -> Iterator[None]:
    """Prints the package's messages, as the command does. A level that has been set is kept."""
    log, handler = logging.getLogger("ssvm_torch"), logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    try:
        with at_levels({log.name: log.level or logging.INFO}):
            yield
    finally:
        log.removeHandler(handler)


def shown() -> contextlib.AbstractContextManager[None]:
    """`on_stderr`, unless the program has set up logging itself."""
    own = logging.getLogger("ssvm_torch").hasHandlers()
    return contextlib.nullcontext() if own else on_stderr()
