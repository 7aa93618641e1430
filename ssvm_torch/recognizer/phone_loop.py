"""The search of a phone model, in which any label may follow any other."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ssvm_torch.criteria.layers import ChainLayer, Layer
from ssvm_torch.errors import InputError
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.graphs import GraphBuilder
from ssvm_torch.language.topology import Topology
from ssvm_torch.recognizer.acoustic import AcousticModel, FirstPassOutput, Scores
from ssvm_torch.recognizer.search import ForcedPath, Recordings, Search
from ssvm_torch.spaces import Space, Transcript
from ssvm_torch.spaces.editing import with_scores_added
from ssvm_torch.spaces.references import label_changes
from ssvm_torch.spaces.traces import transcript_places

_EXACT = 20_000_000  # the most frames times states that one exact alignment may hold
_PIECE = 200  # phones


@dataclass(frozen=True, eq=False)
class PhoneLoop(Search):
    """An exact search of a chain of states, or of a semi-Markov model.

    Attributes:
        labels: The phones' names.
        renamed: The model's name for each phone that a corpus writes in another way.
        layer: Holds the scores of transitions, and of any durations.
        transitions: A module that gives further transition scores, if any.
        place_phones: A second pass's way to find the first frame of each of some phones. Where it
            gives None, this search finds them.
    """

    labels: Sequence[str]
    renamed: Mapping[str, str]
    topology: Topology
    layer: Layer
    transitions: nn.Module | None = None
    place_phones: Callable[[FirstPassOutput, Tensor], list[int] | None] | None = None

    @property
    def phones(self) -> Sequence[str]:
        return self.labels

    def indices(self, names: Sequence[str]) -> Tensor:
        """[U], the places in `labels` of phones as a corpus writes them."""
        index = {label: i for i, label in enumerate(self.labels)}
        if unknown := dict.fromkeys(x for x in names if self.renamed.get(x, x) not in index):
            raise InputError(f"the model has no phone called {', '.join(map(repr, unknown))}")
        return torch.tensor([index[self.renamed.get(x, x)] for x in names], dtype=torch.int64)

    def space(self, scores: Scores, lengths: Tensor) -> Space:
        main, *edges = (x * self.scale for x in scores)
        if (edges or main.dim() == 4) and isinstance(self.layer, ChainLayer):
            raise InputError("model.scorer scores segments, so model.max_duration must be set")
        space = self.layer.space(main, self.frames(lengths), *edges)
        penalties = -self.penalty * self.topology.entries(main.device)
        if self.transitions is not None:
            penalties = penalties + self.transitions()
        return with_scores_added(space, transitions=penalties[None])

    def reference(self, labels: Tensor, lengths: Tensor | None) -> Transcript:
        return Transcript(labels, lengths, split=True)

    def best(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        labels = self.space(scores, lengths).viterbi().labels.cpu() // self.topology.states
        results = []
        for row, starts, duration in zip(labels, label_changes(labels), durations, strict=True):
            firsts = (starts & (row >= 0)).nonzero()[:, 0]
            names = [self.labels[i] for i in row[firsts].tolist()]
            results.append(self._result(names, firsts.tolist(), duration))
        return results

    def decode(
        self, acoustic: AcousticModel, batches: Iterable[Recordings]
    ) -> Iterator[Transcription]:
        for batch in batches:
            yield from self.best(batch.scores(acoustic), batch.lengths, batch.durations)

    def best_states(self, emissions: Tensor) -> Tensor:
        return self._space_of_one((emissions[None],)).viterbi().labels[0]

    def force(
        self,
        acoustic: AcousticModel,
        features: Tensor,
        text: str,
        duration: float,
        condition: Tensor | None,
    ) -> ForcedPath:
        if not (names := text.split()):
            raise InputError("the text to align is empty")
        phones = self.indices(names)
        states = self.topology.expand(phones)
        output = self.first_pass(acoustic, features, condition)
        length = len(output.emissions)
        if len(states) > length:
            raise InputError(f"{len(names)} phones do not fit into {duration:g} s of audio")
        if self.place_phones is not None and (firsts := self.place_phones(output, phones)):
            return ForcedPath(names, firsts)
        if length * len(states) <= _EXACT:
            return ForcedPath(names, self._firsts(output.scores, states))
        return ForcedPath(names, self._firsts_in_pieces(output.scores, states))

    def state_places(self, scores: Scores, states: Tensor) -> Tensor:
        """[T], each frame's place on the best path through `states` [U]; -1 if there is none."""
        space = self._space_of_one(scores).restrict(self.reference(states[None], None))
        return transcript_places(space)[0]

    def from_links(self, links: Sequence[Link], duration: float) -> Transcription:
        names: list[str] = []
        firsts = []
        time = 0.0
        for mark in (mark for link in links for mark in link.phones):
            if names[-1:] != [mark.label]:
                names.append(mark.label)
                firsts.append(round(time / self.frame_shift))
            time += mark.duration
        return self._result(names, firsts, duration)

    def _space_of_one(self, scores: Scores) -> Space:
        return self.space(scores, torch.tensor([scores[0].shape[1] * self.stride]))

    def _firsts(self, scores: Scores, states: Tensor) -> list[int]:
        """The first frame of each phone, on the best path through `states`."""
        places = self.state_places(scores, states)
        if places[0] < 0:
            raise InputError("the model allows no path through these phones")
        return label_changes(places // self.topology.states).nonzero()[:, 0].tolist()

    def _firsts_in_pieces(self, scores: Scores, states: Tensor) -> list[int]:
        """A beam search on the frame scores finds places to cut, and each piece is then exact."""
        phones = states.view(-1, self.topology.states)
        builder = GraphBuilder(2)
        builder.add_word(0, 1, 0, [0] * len(phones), list(map(tuple, phones.tolist())), 0.0)
        decoder = Decoder(builder.finish({1: 0.0}, {}), [""], [""], frame_shift=1)
        frames = scores[0][0] if scores[0].dim() == 3 else scores[0][0, :, 0]
        rough = decoder(frames, self.scale.item(), beam=300, max_active=2000)
        if rough is None:
            raise InputError("the search found no path through these phones")
        cuts = [0, *itertools.accumulate(round(x.duration) for x in rough.links[0].phones)]
        firsts = []
        for i in range(0, len(phones), _PIECE):
            first, end = cuts[i], cuts[min(i + _PIECE, len(phones))]
            piece = tuple(x[:, first:end] for x in scores)
            firsts += [first + x for x in self._firsts(piece, phones[i : i + _PIECE].flatten())]
        return firsts

    def _result(self, names: list[str], firsts: list[int], duration: float) -> Transcription:
        return Transcription(to_tier(names, firsts, self.frame_shift, duration), None, duration)
