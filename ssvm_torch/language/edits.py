"""The Levenshtein distance between a reference and a hypothesis."""

from collections.abc import Hashable, Sequence

import kaldialign


def count_edits(said: Sequence[Hashable], decoded: Sequence[Hashable]) -> dict[str, int]:
    """Under the keys "sub", "del" and "ins"."""
    if not said:  # kaldialign divides by its length
        return {"sub": 0, "del": 0, "ins": len(decoded)}
    edits = kaldialign.edit_distance(said, decoded)
    return {key: int(edits[key]) for key in ("sub", "del", "ins")}


def edit_distance(said: Sequence[Hashable], decoded: Sequence[Hashable]) -> int:
    return sum(count_edits(said, decoded).values())
