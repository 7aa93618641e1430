"""A word model's lexicon and grammar as a `PhoneNetwork`."""

import logging
import math

import torch
from torch import Tensor

from ssvm_torch.corpora import Utterance
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.graphs import BETWEEN, INSIDE
from ssvm_torch.language.tying import Tying
from ssvm_torch.passes.networks import Arcs, PhoneNetwork, SegmentPath
from ssvm_torch.passes.transcripts import transcript_words
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Unusable

log = logging.getLogger(__name__)

_MOST_ARCS = 100_000  # of a graph that is expanded into contexts across words


class WordNetwork(PhoneNetwork):
    def __init__(self, model: WordRecognizer, ordered: bool) -> None:
        self.model = model
        self.names = model.compiler.phones
        graph = model.language.decoder.graph
        self.across = ordered and model.tying.cross_word
        if self.across and len(graph.arcs) > _MOST_ARCS:
            log.warning("The graph is large, so the second pass takes no context across words")
            self.across = False
        if model.tying.cross_word and not self.across:
            compiler = Compiler(model.tying, model.compiler.silence_probability)
            graph = compiler.grammar(model.lexicon, model.ngrams)
        units = graph.unit_columns
        (sources, targets, taken), weights, start = graph.without_backoff()
        arcs = Arcs(sources, targets, taken, units.words[taken], weights, start, graph.end)
        rows = torch.cat([units.phones[:, None], units.labels], 1)
        if self.across:
            arcs, rows = _in_context(arcs, units.phones[taken], model.tying)
        kinds, classes = rows.unique(dim=0, return_inverse=True)
        self.phones, self.states = kinds[:, 0], kinds[:, 1:]
        self.numbers = {tuple(x): i for i, x in enumerate(kinds.tolist())}
        self.arcs = arcs._replace(classes=classes[arcs.classes]).by_source()

    def transitions(self) -> tuple[Tensor, Tensor]:
        table = self.model.searcher.transitions
        size = self.model.tying.size + 1
        stay, leave = (
            torch.zeros(size, 2) if table is None else table
        ).T * self.model.acoustic_scale
        return stay, (leave - stay)[self.states].sum(1)

    def word_names(self) -> list[str]:
        return self.model.lexicon.words

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        model = self.model
        rows = []
        end = 0
        words, language = transcript_words(model, utterance)
        if (forced := model.searcher.forced_lattice(words, emissions)) is None:
            raise Unusable("it is too short for its words")
        spoken = [(link.word, [x.label for x in link.phones]) for link in forced.links]
        alone = (x for word in spoken for x in model.tying.labels(*word))
        labels = iter(model.tying.along(spoken).tolist()) if self.across else alone
        for link in forced.links:
            for mark, states in zip(link.phones, labels, strict=False):
                end += round(mark.duration / model.frame_shift)
                rows.append(
                    [self.numbers[model.compiler.numbers[mark.label], *states], end, INSIDE]
                )
            rows[-1][2] = BETWEEN if link.word is None else model.lexicon.numbers[link.word]
            language += link.language
        classes, ends, ended = torch.tensor(rows).T.contiguous()
        return SegmentPath(classes, ends, ended, torch.tensor(language))


def _in_context(arcs: Arcs, phones: Tensor, tying: Tying) -> tuple[Arcs, Tensor]:
    """Splits each state by the phones on its two sides. `phones` [A] are the arcs'.

    The new arcs' classes are rows of the second result: a phone, and the labels of its states.
    """
    contexts, neighbours = tying.contexts
    own = neighbours[phones].tolist()
    ends = arcs.end.tolist()
    leaving: list[dict[int, list[int]]] = [{0: []} if x > -math.inf else {} for x in ends]
    for arc, source in enumerate(arcs.sources.tolist()):
        leaving[source].setdefault(own[arc] * tying.looks_right, []).append(arc)
    states = [(s, 0, x) for s in arcs.start.isfinite().nonzero()[:, 0].tolist() for x in leaving[s]]
    numbers = {x: i for i, x in enumerate(states)}
    starts = len(states)
    made = []
    targets = arcs.targets.tolist()
    # The loop adds the states that it reaches.
    for source, (state, left, following) in enumerate(states):
        for arc in leaving[state][following]:
            for right in leaving[targets[arc]]:
                if (target := (targets[arc], own[arc], right)) not in numbers:
                    numbers[target] = len(states)
                    states.append(target)
                made.append((source, numbers[target], arc, left, right))
    sources, reached, taken, lefts, rights = torch.tensor(made).T
    old, _, commitments = torch.tensor(states).T
    start = arcs.start[old].where(torch.arange(len(old)) < starts, -math.inf)
    end = arcs.end[old].where(commitments == 0, -math.inf)
    rows = torch.cat([phones[taken, None], contexts.table[phones[taken], lefts, rights]], 1)
    rest = torch.arange(len(taken)), arcs.words[taken], arcs.weights[taken], start, end
    return Arcs(sources, reached, *rest), rows
