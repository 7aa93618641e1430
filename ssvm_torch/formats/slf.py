"""Lattices in HTK's Standard Lattice Format, with words on links or on nodes."""

import graphlib
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from ssvm_torch import limits
from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.files import write_text
from ssvm_torch.formats.text import read_text, to_number

_FIELD = re.compile(r"""\s*([^\s=]+)=("(?:\\.|[^"\\])*"|'[^'=]*'(?!\S)|(?:\\.|\S)*)""")
_BACKWARD = 0.031  # seconds that a link may go back; sphinx4 writes such links
_HUGE = 1e100  # below it, no product of a score, its base and its scale overflows
_PHONE = re.compile(r"(.+?),([\d.]+)(?:,([-+\d.e]+))?:")
_SHORT = {"NODES": "N", "LINKS": "L", "UTTERANCE": "U", "time": "t", "WORD": "W", "START": "S"}
_SHORT |= {"END": "E", "acoustic": "a", "language": "l", "div": "d"}


class PhoneMark(NamedTuple):
    label: str
    duration: float  # in seconds
    acoustic: float = 0.0


class Link(NamedTuple):
    """Between two nodes. `word` is None for a silence or a null link. Scores are natural logs."""

    source: int
    target: int
    word: str | None
    acoustic: float = 0.0
    language: float = 0.0
    phones: tuple[PhoneMark, ...] = ()


@dataclass(frozen=True)
class Slf:
    """`times` are the nodes', in seconds. Links lead from the first node towards the last."""

    times: tuple[float, ...]
    links: tuple[Link, ...]
    acoustic_scale: float = 1.0
    language_scale: float = 1.0
    word_score: float = 0.0
    name: str = ""

    def score(self, link: Link) -> float:
        """Combines a link's scores by the lattice's scales and word score.

        Args:
            link: One of `links`.

        Returns:
            Its share of a path's score, as a natural log.
        """
        scaled = self.acoustic_scale * link.acoustic + self.language_scale * link.language
        return scaled if link.word is None else scaled + self.word_score

    @classmethod
    def read(cls, path: Path | str) -> Self:
        """Reads a lattice in HTK's Standard Lattice Format, with words on links or on nodes.

        Args:
            path: The SLF file.

        Returns:
            The lattice, with its nodes renumbered in order of time and scores in natural logs.
        """
        header, nodes, rows = _parse(Path(path))
        for key, count, kind in (("N", len(nodes), "nodes"), ("L", len(rows), "links")):
            if not count or header.number(key, count) != count:
                raise InputError(
                    f"{path}: holds {count} {kind}, but promises {header.get(key, 'none')}"
                )
        base = header.number("base", math.e)
        if base <= 0 or base == 1:
            raise InputError(f"{path}: scores must be logarithms, but base is {base:g}")
        unit = math.log(base)
        tick = header.number("tscale", 1)
        times = {name: node.seconds(tick) for name, node in nodes.items()}
        order = _order(Path(path), header, times, rows)
        number = {name: i for i, name in enumerate(order)}
        links = []
        for row in (x for x in rows if x["S"] in number and x["E"] in number):
            word = row.get("W", nodes[row["E"]].get("W", "!NULL"))
            phones = tuple(
                PhoneMark(label, (to_number(size) or 0) * tick, (to_number(score) or 0) * unit)
                for label, size, score in _PHONE.findall(row.get("d", "").removeprefix(":"))
            )
            ends = number[row["S"]], number[row["E"]]
            scores = row.number("a", 0) * unit, row.number("l", 0) * unit
            links.append(Link(*ends, None if word == "!NULL" else word, *scores, phones))
        scales = header.number("acscale", 1), header.number("lmscale", 1)
        word_score = header.number("wdpenalty", 0) * unit
        return cls(
            tuple(times[x] for x in order), tuple(links), *scales, word_score, header.get("U", "")
        )

    def write(self, path: Path | str) -> None:
        """Writes the lattice in HTK's Standard Lattice Format.

        Args:
            path: The file to write.
        """
        write_text(Path(path), self.to_slf())

    def to_slf(self) -> str:
        """Formats the lattice in HTK's Standard Lattice Format.

        Returns:
            The text that `write` stores, with the links' scores to four decimals.
        """
        lines = ["VERSION=1.0"]
        if self.name:
            lines.append(f"UTTERANCE={_escape(self.name)}")
        lines.append(f"acscale={self.acoustic_scale} lmscale={self.language_scale}")
        lines.append(f"wdpenalty={self.word_score}")
        lines.append(f"N={len(self.times)} L={len(self.links)}")
        lines += (f"I={i} t={time}" for i, time in enumerate(self.times))
        for j, (source, target, word, acoustic, language, phones) in enumerate(self.links):
            line = f"J={j} S={source} E={target} W={_escape(word or '!NULL')}"
            line += f" a={acoustic:.4f} l={language:.4f}"
            marks = "".join(f"{_escape(x.label)},{x.duration:g},{x.acoustic:.4f}:" for x in phones)
            lines.append(f"{line} d=:{marks}" if marks else line)
        return "\n".join(lines) + "\n"


class _Fields(dict[str, str]):
    def __init__(self, path: Path, line: int) -> None:
        self.path = path
        self.line = line

    def __missing__(self, key: str) -> str:
        raise InputError.at(self.path, self.line, f"the field {key}= is missing")

    def number(self, key: str, default: float | None = None) -> float:
        value = default if key not in self and default is not None else to_number(self[key])
        if value is None:
            raise InputError.at(self.path, self.line, f"{key}={self[key]} is not a number")
        if abs(value) > _HUGE:
            raise InputError.at(self.path, self.line, f"{key}={value:g} is too large")
        return value

    def seconds(self, tick: float) -> float:
        time = self.number("t") * tick
        if abs(time) > limits.SECONDS:
            raise InputError.at(self.path, self.line, f"no recording has a time of {time:g} s")
        return time


def _parse(path: Path) -> tuple[_Fields, dict[str, _Fields], list[_Fields]]:
    header = _Fields(path, 1)
    nodes = {}
    links = []
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if not line or line.startswith("#"):
            continue
        if _FIELD.sub("", line):
            raise InputError.at(path, number, "expected fields of the form name=value")
        fields = _Fields(path, number)
        fields.update(
            (_SHORT.get(key, key), _unescape(value)) for key, value in _FIELD.findall(line)
        )
        if "J" in fields:
            links.append(fields)
        elif "I" in fields:
            nodes[fields["I"]] = fields
        else:
            header.update(fields)
    return header, nodes, links


def _order(path: Path, header: _Fields, times: dict[str, float], links: list[_Fields]) -> list[str]:
    """The nodes from the start to the end, in order of time and along the links.

    A node that lies a little before one of its sources is moved to that time, in `times`.
    """
    before: dict[str, set[str]] = {name: set() for name in times}
    for link in links:
        if not times.get(link["S"], math.inf) <= times.get(link["E"], -math.inf) + _BACKWARD:
            raise InputError.at(path, link.line, "a link must join two nodes, forward in time")
        before[link["E"]].add(link["S"])
    try:
        order = list(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError:
        raise InputError(f"{path}: its links form a cycle") from None
    for name in order:
        times[name] = max(times[x] for x in (name, *before[name]))
    order.sort(key=times.__getitem__)
    sources = set().union(*before.values())
    start = header.get("start", next(x for x in order if not before[x] and x in sources))
    end = header.get("end", next(x for x in reversed(order) if before[x] and x not in sources))
    if start not in times or end not in times:
        raise InputError(f"{path}: start= and end= must name nodes")
    return order[order.index(start) : order.index(end) + 1]


def _escape(text: str) -> str:
    """A quote or a space gets a backslash. What could end or shorten the line is put in octal."""

    def octal(match: re.Match[str]) -> str:
        return "".join(f"\\{byte:03o}" for byte in match[0].encode())

    quoted = re.sub(r"""([\\"]| (?!\Z)|^')""", r"\\\1", valid_text(text))
    return re.sub(r"[^\S ]|[\0-\x1f\x7f\ufeff]| \Z", octal, quoted)


def _unescape(text: str) -> str:
    """HTK writes bytes outside ASCII as three octal digits."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    data = re.sub(
        rb"\\(?:([0-3][0-7]{2})|(.))", lambda x: x[2] or bytes([int(x[1], 8)]), text.encode()
    )
    return data.decode(errors="replace")
