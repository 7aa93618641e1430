"""The phone recogniser: a chain of states, or a semi-Markov model."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ssvm_torch import limits
from ssvm_torch.criteria.layers import ChainLayer, Layer, SemiMarkovLayer
from ssvm_torch.errors import InputError
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.transcription import Transcription, to_tier
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.graphs import GraphBuilder
from ssvm_torch.language.topology import Topology
from ssvm_torch.recognizer.base import Recognizer, Scores
from ssvm_torch.recognizer.stages import build_table
from ssvm_torch.spaces import Space, Transcript
from ssvm_torch.spaces.editing import with_scores_added
from ssvm_torch.spaces.references import label_changes
from ssvm_torch.spaces.traces import transcript_places

_EXACT = 20_000_000  # the most frames times states that one exact alignment may hold
_PIECE = 200  # phones


class PhoneRecognizer(Recognizer):
    """Recognises and aligns phones, with a chain or a semi-Markov model.

    Any label may follow any other. Get a trained one from `ssvm_torch.load`.

    Args:
        config: Plain data, as in a model folder's config.json: the `features` and `model` settings,
            the `labels`, and the tables `rename` and `fold`.
        trusted: Whether the settings may name classes from outside this package, which runs their
            code.

    Attributes:
        labels: The phones' names.
        layer: Holds the scores of transitions, and of any durations.
        config: Plain data from which the modules are built.
        acoustic_scale: Multiplies the scorer's output.
        insertion_penalty: Is subtracted for each phone or word.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/phones")
        >>> phones = model.labels[:2]
        >>> [x.label for x in model.align("speech.wav", phones).phones] == phones
        True
    """

    metric = "per"
    layer: Layer

    def __init__(self, config: dict[str, Any], trusted: bool = False) -> None:
        self.labels: list[str] = config["labels"]
        model = config["model"]
        self.topology = Topology(len(self.labels), model["states_per_label"])
        size, longest = self.topology.size, model["max_duration"]
        limits.check("model", size, limits.STATES, "labels or states")
        super().__init__(config, size, trusted)
        if longest is None:
            self.layer = ChainLayer(size, allowed=self.topology.allowed())
        elif self.topology.states != 1:
            raise InputError("model.states_per_label must be 1 where model.max_duration is set")
        else:
            sizes = {"num_labels": size, "max_duration": longest}
            spec = model["durations"]
            durations = spec and build_table("model.durations", spec, trusted, **sizes)
            self.layer = SemiMarkovLayer(size, longest, durations=durations)
        self.transitions = None
        if spec := model.get("transitions"):  # it takes the place of the layer's own tables
            self.transitions = build_table("model.transitions", spec, trusted, num_labels=size)
            for table in self.layer.parameters(recurse=False):
                table.requires_grad_(False)

    def space(self, scores: Scores, lengths: Tensor) -> Space:
        main, *edges = (x * self.acoustic_scale for x in scores)
        if (edges or main.dim() == 4) and isinstance(self.layer, ChainLayer):
            raise InputError("model.scorer scores segments, so model.max_duration must be set")
        space = self.layer.space(main, self.frames(lengths), *edges)
        penalties = -self.insertion_penalty * self.topology.entries(main.device)
        if self.transitions is not None:
            penalties = penalties + self.transitions()
        return with_scores_added(space, transitions=penalties[None])

    def search(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        labels = self.space(scores, lengths).viterbi().labels.cpu() // self.topology.states
        results = []
        for row, starts, duration in zip(labels, label_changes(labels), durations, strict=True):
            firsts = (starts & (row >= 0)).nonzero()[:, 0]
            names = [self.labels[i] for i in row[firsts].tolist()]
            results.append(self._result(names, firsts.tolist(), duration))
        return results

    def rename(self, label: str) -> str:
        """Applies the table `data.rename`.

        Args:
            label: As a corpus writes it.

        Returns:
            The model's name for it.
        """
        return self.config["rename"].get(label, label)

    def fold(self, label: str) -> str | None:
        """Applies the tables `data.rename` and `data.fold`.

        Args:
            label: As a corpus writes it.

        Returns:
            The class in which it is scored, or None if it is not scored.
        """
        return self.config["fold"].get(self.rename(label), self.rename(label))

    def tokens(self, text: Sequence[str]) -> list[str]:
        return [x for x, _ in itertools.groupby(filter(None, map(self.fold, text)))]

    def indices(self, names: Sequence[str]) -> Tensor:
        """Looks phones up in `labels`, after renaming. An unknown one is a `ValueError`.

        Args:
            names: U phones, as a corpus writes them.

        Returns:
            [U], their places in `labels`.
        """
        index = {label: i for i, label in enumerate(self.labels)}
        if unknown := dict.fromkeys(x for x in names if self.rename(x) not in index):
            raise InputError(f"the model has no phone called {', '.join(map(repr, unknown))}")
        return torch.tensor([index[self.rename(x)] for x in names], dtype=torch.int64)

    def _align(self, features: Tensor, text: str, duration: float) -> Transcription:
        output = self.first_pass(features)
        names, scores, length = text.split(), output.scores, len(output.emissions)
        states = self.topology.expand(self.indices(names))
        if not names:
            raise InputError("the text to align is empty")
        if len(states) > length:
            raise InputError(f"{len(names)} phones do not fit into {duration:g} s of audio")
        firsts = self.second_pass and self.second_pass.align(self, output, self.indices(names))
        firsts = firsts or (
            self._firsts(scores, states)
            if length * len(states) <= _EXACT
            else self._firsts_in_pieces(scores, states)
        )
        return self._result(names, firsts, duration)

    def _firsts(self, scores: Scores, states: Tensor) -> list[int]:
        """The first frame of each phone, on the best path through `states`."""
        space = self.space(scores, torch.tensor([scores[0].shape[1] * self.stride]))
        places = transcript_places(space.restrict(Transcript(states[None], split=True)))[0]
        if places[0] < 0:
            raise InputError("the model allows no path through these phones")
        return label_changes(places // self.topology.states).nonzero()[:, 0].tolist()

    def _firsts_in_pieces(self, scores: Scores, states: Tensor) -> list[int]:
        """A beam search on the frame scores finds places to cut, and each piece is then exact."""
        phones, builder = states.view(-1, self.topology.states), GraphBuilder(2)
        builder.add_word(0, 1, 0, [0] * len(phones), list(map(tuple, phones.tolist())), 0.0)
        frames = scores[0][0] if scores[0].dim() == 3 else scores[0][0, :, 0]
        decoder = Decoder(builder.finish({1: 0.0}, {}), [""], [""], frame_shift=1)
        rough = decoder(frames, self.acoustic_scale.item(), beam=300, max_active=2000)
        if rough is None:
            raise InputError("the search found no path through these phones")
        cuts, firsts = (
            [0, *itertools.accumulate(round(x.duration) for x in rough.links[0].phones)],
            [],
        )
        for i in range(0, len(phones), _PIECE):
            first, end = cuts[i], cuts[min(i + _PIECE, len(phones))]
            piece = tuple(x[:, first:end] for x in scores)
            firsts += [first + x for x in self._firsts(piece, phones[i : i + _PIECE].flatten())]
        return firsts

    def _from_links(self, links: Sequence[Link], duration: float) -> Transcription:
        marks = [mark for link in links for mark in link.phones]
        names, firsts, time = list[str](), [], 0.0
        for mark in marks:
            if names[-1:] != [mark.label]:
                names.append(mark.label)
                firsts.append(round(time / self.frame_shift))
            time += mark.duration
        return self._result(names, firsts, duration)

    def _result(self, names: list[str], firsts: list[int], duration: float) -> Transcription:
        return Transcription(to_tier(names, firsts, self.frame_shift, duration), None, duration)
