"""From the links of a word lattice to transcriptions, with their times and confidences."""

from collections.abc import Sequence
from itertools import accumulate

from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.language.confusions import with_posteriors
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import SILENCE

_ROUNDING = 2  # frames that a front end may lose at the end


def from_links(
    links: Sequence[Link], shift: float, duration: float, score: float | None = None
) -> Transcription:
    """One path. `shift` is the seconds from one frame to the next."""
    marks = [phone for link in links for phone in link.phones]
    firsts = list(accumulate((round(x.duration / shift) for x in marks), initial=0))
    labels = [x.label for x in marks]
    if labels and firsts[-1] + _ROUNDING < duration / shift:  # an unfinished path stops short
        labels.append(SILENCE)
    phones = to_tier(labels, firsts[: len(labels)], shift, duration)
    words = []
    first = 0
    for link in links:
        last = first + len(link.phones) - 1
        if link.word is not None:
            words.append(Interval(phones[first].start, phones[last].end, link.word))
        first = last + 1
    return Transcription(phones, tuple(words), duration, score=score)


def best_of(lattice: WordLattice, n: int, shift: float, duration: float) -> list[Transcription]:
    """With the words' posteriors as their confidences."""
    times = lattice.times
    pairs = zip(lattice.links, lattice.posteriors(), strict=True)
    spans = [(x.word, times[x.source], times[x.target], posterior) for x, posterior in pairs]
    results = [from_links(links, shift, duration, score) for score, links in lattice.nbest(n)]
    for result in results:
        result.words = with_posteriors(result.words or (), spans)
    return results
