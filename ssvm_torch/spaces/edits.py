"""The Levenshtein distance between a reference and a hypothesis."""

from collections.abc import Hashable, Sequence

import kaldialign


def count_edits(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> dict[str, int]:
    """Under the keys "sub", "del" and "ins"."""
    if not reference:  # kaldialign divides by its length
        return {"sub": 0, "del": 0, "ins": len(hypothesis)}
    edits = kaldialign.edit_distance(reference, hypothesis)
    return {key: int(edits[key]) for key in ("sub", "del", "ins")}


def edit_distance(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> int:
    return sum(count_edits(reference, hypothesis).values())
