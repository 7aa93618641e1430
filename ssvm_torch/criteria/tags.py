"""Which sequences of tags are well formed, under the schemes that mark spans with prefixes."""

from collections.abc import Sequence
from typing import NamedTuple

from ssvm_torch.spaces import checks


class Scheme(NamedTuple):
    """Each field is a string of prefixes."""

    prefixes: str
    dependent: str  # must follow an extensible tag of their own type
    extensible: str  # may be followed by a dependent tag
    unfinished: str  # must be followed by a dependent tag


SCHEMES = {
    "BIO": Scheme("BI", dependent="I", extensible="BI", unfinished=""),
    "BIOES": Scheme("BIES", dependent="IE", extensible="BI", unfinished="BI"),
    "BILOU": Scheme("BILU", dependent="IL", extensible="BI", unfinished="BI"),
    "IOB1": Scheme("IB", dependent="B", extensible="IB", unfinished=""),
}


def constraints(
    tags: Sequence[str], scheme: str
) -> tuple[list[list[bool]], list[bool], list[bool]]:
    """The allowed transitions [from][to], first tags and last tags."""
    rules = SCHEMES[checks.check_choice("scheme", scheme, list(SCHEMES))]
    parts = _split(tags, scheme)

    def follows(before: tuple[str, str], after: tuple[str, str]) -> bool:
        if after[0] in rules.dependent:
            return before[0] in rules.extensible and before[1] == after[1]
        return before[0] not in rules.unfinished

    # A tag that no well-formed sequence can hold is a sign of the wrong scheme.
    openers = [x for x in rules.extensible if x not in rules.dependent]
    closers = [x for x in rules.dependent if x not in rules.unfinished]
    for tag, (prefix, kind) in zip(tags, parts, strict=True):
        for needy, partners in ((rules.dependent, openers), (rules.unfinished, closers)):
            if prefix in needy and (partners[0], kind) not in parts:
                raise ValueError(
                    f"tags has {tag!r} but not {partners[0] + kind!r}, "
                    f"without which it can never occur under {scheme}"
                )
    return (
        [[follows(before, after) for after in parts] for before in parts],
        [prefix not in rules.dependent for prefix, _ in parts],
        [prefix not in rules.unfinished for prefix, _ in parts],
    )


def _split(tags: Sequence[str], scheme: str) -> list[tuple[str, str]]:
    """Each tag's prefix, and the rest of it."""
    if isinstance(tags, str) or not isinstance(tags, Sequence):
        raise TypeError(
            f"tags must be a list of names in the order of the labels, not {type(tags).__name__}"
        )
    if not tags:
        raise ValueError("tags must not be empty")
    prefixes = SCHEMES[scheme].prefixes
    for i, tag in enumerate(tags):
        if not isinstance(tag, str):
            raise TypeError(f"tags[{i}] must be a string, not {type(tag).__name__}")
        if tag in tags[:i]:
            raise ValueError(f"tags has {tag!r} twice")
        prefix, dash, kind = tag.partition("-")
        if tag != "O" and (prefix not in list(prefixes) or (dash and not kind)):
            forms = ", ".join(f"{x}-TYPE" for x in prefixes)
            raise ValueError(f"tags[{i}] is {tag!r}, but a tag of {scheme} is {forms} or O")
    return [(tag[0], tag[1:]) for tag in tags]
