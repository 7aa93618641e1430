"""Sizes beyond which input is refused, before memory is taken for it. See `docs/limits.md`."""

from ssvm_torch.errors import InputError

RECORDING_HOURS = 12
SAMPLE_RATE = 768_000
TRAINING_MINUTES = 20  # of one utterance
STATES = 10_000  # of a phone model, whose transitions grow with their square
NGRAM_ORDER = 64  # a search backs off through at most so many states
SECONDS = 10**9  # the latest time that a listing or a lattice may give
GRAPH_PHONES = 200_000_000  # over the last words of all n-grams


def check(subject: object, amount: float, limit: float, unit: str, advice: str = "") -> None:
    if amount > limit:
        raise InputError(f"{subject}: {amount:,.0f} {unit} is over the limit of {limit:,}{advice}")
