"""Confusion networks in the text form that SRILM calls a word mesh."""

import re
from collections.abc import Sequence

_NOTHING = "*DELETE*"


def to_mesh(name: str, slots: Sequence[Sequence[tuple[str | None, float, float, float]]]) -> str:
    """An alternative is a word or None, its posterior, and its start and end in seconds."""
    lines = [f"name {_field(name)}", f"numaligns {len(slots)}", "posterior 1"]
    for i, slot in enumerate(slots):
        pairs = (f"{_field(word or _NOTHING)} {posterior:.6g}" for word, posterior, _, _ in slot)
        lines.append(f"align {i} {' '.join(pairs)}")
        lines += [
            f"info {i} {_field(word)} {start:.3f} {end - start:.3f} 0 0 : :"
            for word, _, start, end in slot
            if word is not None
        ]
    return "".join(f"{x}\n" for x in lines)


def _field(text: str) -> str:
    """The format has no quoting."""
    return re.sub(r"\s", "_", text)
