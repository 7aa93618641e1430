"""Confusion networks in the text form that SRILM calls a word mesh (its `wlat-format(5)`).

name ID
numaligns SLOTS
posterior TOTAL
align SLOT WORD POSTERIOR WORD POSTERIOR ...
info SLOT WORD START DURATION ACOUSTIC GRAMMAR PHONES PHONE_DURATIONS

A slot's word sums many links, so its two scores are given as 0, and its phones as ":" for none.
"""

from collections.abc import Sequence

from ssvm_torch.formats.fields import to_field

_NOTHING = "*DELETE*"


def to_mesh(name: str, slots: Sequence[Sequence[tuple[str | None, float, float, float]]]) -> str:
    """An alternative is a word or None, its posterior, and its start and end in seconds."""
    lines = [f"name {to_field(name)}", f"numaligns {len(slots)}", "posterior 1"]
    for i, slot in enumerate(slots):
        pairs = (f"{to_field(word or _NOTHING)} {posterior:.6g}" for word, posterior, _, _ in slot)
        lines.append(f"align {i} {' '.join(pairs)}")
        lines += [
            f"info {i} {to_field(word)} {start:.3f} {end - start:.3f} 0 0 : :"
            for word, _, start, end in slot
            if word is not None
        ]
    return "".join(f"{x}\n" for x in lines)
