"""From the links of a word lattice to transcriptions, with their times and confidences."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.language.lattices import WordLattice


def from_links(
    links: Sequence[Link], shift: float, duration: float, score: float | None = None
) -> Transcription:
    """One path. `shift` is the seconds from one frame to the next."""
    marks = [phone for link in links for phone in link.phones]
    firsts = list(accumulate((round(x.duration / shift) for x in marks), initial=0))
    phones = to_tier([x.label for x in marks], firsts[:-1], shift, duration)
    words = []
    first = 0
    for link in links:
        last = first + len(link.phones) - 1
        if link.word is not None:
            words.append(Interval(phones[first].start, phones[last].end, link.word))
        first = last + 1
    return Transcription(phones, tuple(words), duration, score=score)


def best_of(lattice: WordLattice, n: int, shift: float, duration: float) -> list[Transcription]:
    """A word's confidence is the posterior of that word, at any times, over its middle."""
    spans = defaultdict(list)
    times = lattice.times
    for link, posterior in zip(lattice.links, lattice.posteriors(), strict=True):
        spans[link.word].append((times[link.source], times[link.target], posterior))

    def confident(word: Interval) -> Interval:
        middle = (word.start + word.end) / 2
        total = sum(x for start, end, x in spans[word.label] if start <= middle < end)
        return word._replace(confidence=min(total, 1.0))

    results = [from_links(links, shift, duration, score) for score, links in lattice.nbest(n)]
    for result in results:
        result.words = tuple(map(confident, result.words or ()))
    return results
