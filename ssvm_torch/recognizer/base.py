"""What phone and word recognisers share: the way from audio to scores."""

import copy
import os
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd, Normalize, StoredFeatures
from ssvm_torch.features.framing import extract
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.recognizer.adaptation import Adaptation
from ssvm_torch.recognizer.parts import all_built_in, build
from ssvm_torch.recognizer.saving import write_folder
from ssvm_torch.recognizer.second_pass import Case, FirstPassOutput, SecondPass
from ssvm_torch.recognizer.stages import (
    build_encoder,
    build_scorer,
    full_lengths,
    strided,
    total_context,
)
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.spaces import Space

Audio = str | os.PathLike[str] | Source | Tensor | np.ndarray
Scores = tuple[Tensor, ...]  # frame or segment scores, then any onset and offset scores

_BLOCK = 6000  # frames scored at once
_OWN_PARTS = threading.RLock()


class Recognizer(nn.Module):
    """A trained speech recogniser: the base of `PhoneRecognizer` and `WordRecognizer`.

    Get one from `ssvm_torch.load`, and use `transcribe` and `align`. The audio goes through

        front_end -> normalize -> encoder -> scorer -> search

    Args:
        config: Plain data, as in a model folder's config.json: the `features` and `model` settings.
        num_labels: The scores that the scorer gives for each frame.
        trusted: Whether the settings may name classes from outside this package, which runs their
            code.

    Attributes:
        config: Plain data from which the modules are built.
        acoustic_scale: Multiplies the scorer's output.
        insertion_penalty: Is subtracted for each phone or word.
        adaptation: If there is one, it fits the scorer to each recording or speaker.
        second_pass: If there is one, it rescores what the search has found.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/phones")
        >>> result = model.transcribe("speech.wav")
        >>> model.frame_shift, result.phones[-1].end == result.duration
        (0.01, True)
    """

    metric: ClassVar[str]
    front_end: FrontEnd
    encoder: Any
    acoustic_scale: Tensor
    insertion_penalty: Tensor
    adaptation: Adaptation | None
    second_pass: SecondPass | None

    def __init__(self, config: dict[str, Any], num_labels: int, trusted: bool) -> None:
        super().__init__()
        self.config = config = copy.deepcopy(config)  # building a part may complete its settings
        model = config["model"]
        self.front_end = build("features", config["features"], trusted)
        size = self.front_end.output_size
        self.normalize = Normalize(size)
        self.encoder, self._encoding, shape = build_encoder(
            "model.encoder", model["encoder"], trusted, (size,), model.get("max_duration")
        )
        self.scorer, self._scoring = build_scorer(model, trusted, shape, num_labels)
        self.register_buffer("acoustic_scale", torch.ones(()))
        self.register_buffer("insertion_penalty", torch.zeros(()))
        self.adaptation = self.second_pass = None
        config.update(adaptation=None, second_pass=None)

    @property
    def stride(self) -> int:
        """The frames of features for each frame of scores: 1, unless a part lowers the rate."""
        return self._encoding.stride * self._scoring.stride

    @property
    def frame_shift(self) -> float:
        """The seconds from one frame of scores to the next."""
        return self.front_end.frame_shift * self.stride

    def frames(self, lengths: Tensor) -> Tensor:
        """Counts the frames of scores that come from so many frames of features.

        Args:
            lengths: [B], frames of features.

        Returns:
            [B], `lengths / stride`, rounded up.
        """
        return strided(torch.as_tensor(lengths), self.stride)

    def set_adaptation(self, spec: Mapping[str, Any] | None, trusted: bool = False) -> None:
        """Replaces the model's adaptation to speakers or noise.

        Args:
            spec: A class's path under `_target_`, and its arguments. None removes the present one.
            trusted: Whether the settings may name classes from outside this package, which runs
                their code.
        """
        self._attach("adaptation", spec, trusted)

    def set_second_pass(self, spec: Mapping[str, Any] | None, trusted: bool = False) -> None:
        """Replaces the model's second pass with a new one, which is not trained yet.

        Args:
            spec: A class's path under `_target_`, and its arguments. None removes the present one.
            trusted: Whether the settings may name classes from outside this package, which runs
                their code.
        """
        self._attach("second_pass", spec, trusted)

    def adapt_to(self, recordings: Iterable[Audio], sample_rate: int | None = None) -> None:
        """Fits a speaker transform to these recordings, until the next call. It is not saved.

        Args:
            recordings: One speaker's audio files or samples. A model without a speaker transform
                does not read them.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.
        """
        self.fit_speaker(self._features(x, sample_rate)[0] for x in recordings)

    def transcribe(self, audio: Audio, sample_rate: int | None = None) -> Transcription:
        """Recognises one recording.

        Args:
            audio: The path of a file, or a tensor or array of float or int16 samples, [N] or
                [channels, N]. A model of stored features takes their file, or features [T, F].
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.

        Returns:
            The words or phones, as a string that also has their times.
        """
        with self.evaluating():
            if self.second_pass is not None:
                return self.rescore(*self._second_pass_input(audio, sample_rate))
            return self.search(*self._score(audio, sample_rate))[0]

    def align(
        self, audio: Audio, text: str | Sequence[str], sample_rate: int | None = None
    ) -> Transcription:
        """Finds when each word or phone of a known text is spoken.

        Args:
            audio: The path of a file, or a tensor or array of float or int16 samples, [N] or
                [channels, N]. A model of stored features takes their file, or features [T, F].
            text: Words for a word model and phones for a phone model, as one string or a list.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.

        Returns:
            The text, with its times in seconds.
        """
        with self.evaluating():
            features, duration = self._features(audio, sample_rate)
            return self._align(
                features,
                text if isinstance(text, str) else " ".join(text),
                duration,
            )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes a model folder for `ssvm_torch.load`.

        Args:
            folder: It must not exist yet, or be empty.
        """
        write_folder(Path(folder), self.config, self.state_dict(), self._write_resources)

    def encode(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Normalises features and runs the encoder, if there is one.

        Args:
            features: [B, T, F], from the front end.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`. None
                means no padding.

        Returns:
            [B, T', E], the scorer's input. T' is T unless the encoder lowers the frame rate.
        """
        x, lengths = self.normalize(features), full_lengths(features, lengths)
        return x if self.encoder is None else self._encoding(self.encoder, x, lengths)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Scores:
        """Scores a batch of features: `encode`, then `emit`.

        Args:
            features: [B, T, F], from the front end.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`. None
                means no padding.

        Returns:
            A tuple of unscaled scores: frame scores [B, T', C] or segment scores [B, T', D, C],
            then any onset and offset scores [B, T', C]. T' is `frames(T)`.
        """
        return self.emit(self.encode(features, lengths), lengths)

    def emit(self, encoded: Tensor, lengths: Tensor | None = None) -> Scores:
        """Runs the scorer, under any adaptation.

        Args:
            encoded: [B, T', E], from `encode`.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`. None
                means no padding.

        Returns:
            A tuple of unscaled scores, the same as from calling the model.
        """
        if (adaptation := self.adaptation) is None:
            return self.complete(self.unadapted_scores(encoded, lengths))
        rows = []
        for i, x in enumerate(encoded):
            x = x if lengths is None else x[: strided(lengths[i], self._encoding.stride)]
            scores = adaptation.scores(self, x, adaptation.condition(self, x))
            rows.append(nn.functional.pad(scores, (0, 0, 0, encoded.shape[1] - len(x))))
        return self.complete((torch.stack(rows),))

    def unadapted_scores(self, encoded: Tensor, lengths: Tensor | None = None) -> Scores:
        """Runs the scorer alone, with no adaptation and without `complete`.

        Args:
            encoded: [B, T', E], from `encode`.
            lengths: [B], each sequence's frames of features. None means no padding.

        Returns:
            The scorer's output, as a tuple.
        """
        if lengths is not None:
            lengths = strided(torch.as_tensor(lengths), self._encoding.stride)
        scores = self._scoring(self.scorer, encoded, full_lengths(encoded, lengths))
        return (scores,) if isinstance(scores, Tensor) else tuple(scores)

    def complete(self, scores: Scores) -> Scores:
        """Adds to the scorer's output what the search needs besides. A phone model needs nothing.

        Args:
            scores: The scorer's output, as a tuple.

        Returns:
            The scores that `space` and `search` take.
        """
        return scores

    def first_pass(self, features: Tensor, condition: Tensor | None = None) -> FirstPassOutput:
        """Scores one recording, under any adaptation. A long one is scored in blocks.

        Args:
            features: [T, F], from the front end.
            condition: What the adaptation has found for it. None asks the adaptation.

        Returns:
            The features, their unscaled scores as a batch of one, and what the adaptation found.
        """
        if self.adaptation is None:
            scores, condition = self._score_in_blocks(features[None]), torch.zeros(0)
        else:
            x = self.encode(features[None])[0]
            condition = self.adaptation.condition(self, x) if condition is None else condition
            scores = self.complete((self.adaptation.scores(self, x, condition)[None],))
        return FirstPassOutput(features, scores, condition)

    def decode_first_pass(self, output: FirstPassOutput, duration: float) -> Transcription:
        """Finds the best path of the first pass, ignoring any second pass.

        Args:
            output: From `first_pass`.
            duration: The recording's, in seconds.

        Returns:
            The words or phones, with their times.
        """
        return self.search(output.scores, torch.tensor([len(output.features)]), [duration])[0]

    def rescore(self, case: Case, duration: float) -> Transcription:
        """Finds the best path of the second pass.

        Args:
            case: One recording's features, and what the second pass has taken from the first.
            duration: The recording's, in seconds.

        Returns:
            The words or phones, with their times.
        """
        assert self.second_pass is not None
        lattice = self.second_pass.decode(self, case)
        return self._from_links(lattice.links if lattice else (), duration)

    # Their names in earlier releases.
    hear, conclude = first_pass, rescore

    def first_opinion(self, heard: FirstPassOutput, duration: float) -> Transcription:
        """The name of `decode_first_pass` in earlier releases.

        Args:
            heard: From `first_pass`.
            duration: The recording's, in seconds.

        Returns:
            The first pass's own result.
        """
        return self.decode_first_pass(heard, duration)

    def best_states(self, emissions: Tensor) -> Tensor:
        """Finds the scorer's label for each frame, along the best path.

        Args:
            emissions: [T, C], the scorer's output for one recording.

        Returns:
            [T], the labels; -1 where there is none.
        """
        lengths = torch.tensor([len(emissions) * self.stride])
        return self.space((emissions[None],), lengths).viterbi().labels[0]

    def adapted_states(
        self, gaussians: Gaussians, recordings: Sequence[Tensor], beam: float | None
    ) -> list[Tensor]:
        """Finds the scorer's label for each frame of some recordings, under adapted Gaussians.

        Args:
            gaussians: They take the place of the scorer's.
            recordings: Encoded frames, [T, E] each, after any transform.
            beam: The beam of the search, if it has one. None means the model's own.

        Returns:
            For each recording [T], the labels along the best path; -1 where there is none.
        """
        return [self.best_states(gaussians.scores(x)) for x in recordings]

    def space(self, scores: Scores, lengths: Tensor) -> Space:
        """Builds the search space of all that the model could say, for a loss or a search.

        Args:
            scores: What calling the model gives.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`.

        Returns:
            The space, with the acoustic scale and the insertion penalty applied.
        """
        raise NotImplementedError

    def search(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        """Decodes a batch of scores, ignoring any second pass.

        Args:
            scores: What calling the model gives.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`.
            durations: Each recording's, in seconds.

        Returns:
            The words or phones of each recording, with their times.
        """
        raise NotImplementedError

    def tokens(self, text: Sequence[str]) -> list[str]:
        """Normalises a reference or a hypothesis for the error rate.

        Args:
            text: Words or phones.

        Returns:
            Words without case or punctuation, or phones that are folded and have repeats merged.
        """
        raise NotImplementedError

    def _align(self, features: Tensor, text: str, duration: float) -> Transcription:
        raise NotImplementedError

    def _from_links(self, links: Sequence[Link], duration: float) -> Transcription:
        raise NotImplementedError

    def _attach(self, key: str, spec: Mapping[str, Any] | None, trusted: bool) -> None:
        spec = copy.deepcopy(dict(spec)) if spec else None
        setattr(self, key, spec and build(key, spec, trusted, model=self).train(self.training))
        self.config[key] = spec

    def fit_speaker(self, recordings: Iterable[Tensor]) -> None:
        """Fits any speaker transform to features, as `adapt_to` does to audio.

        Args:
            recordings: One speaker's features, [T, F] each.
        """
        if self.adaptation is not None and self.adaptation.by_speaker:
            with self.evaluating():
                self.adaptation.fit_speaker(
                    self, [self.encode(x[None])[0] for x in recordings if len(x)]
                )

    def _second_pass_input(self, audio: Audio, sample_rate: int | None) -> tuple[Case, float]:
        assert self.second_pass is not None
        features, duration = self._features(audio, sample_rate)
        return Case(
            features, self.second_pass.lattice_features(self, self.first_pass(features))
        ), duration

    def _write_resources(self, folder: Path) -> None:
        """Adds to a model folder what is neither config nor weights."""

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Puts the model in eval mode, without gradients, for a `with` block.

        Returns:
            A context manager, which restores the mode.
        """
        training = self.training
        try:
            self.eval()
            with torch.no_grad():
                yield
        finally:
            self.train(training)

    def taking_turns(self) -> AbstractContextManager:
        """Lets one thread at a time into a `with` block, if the model has parts of your own.

        Returns:
            A context manager.
        """
        parts = [self.config["model"][x] for x in ("encoder", "scorer")]
        return nullcontext() if all_built_in([*parts, self.config["adaptation"]]) else _OWN_PARTS

    def _score(self, audio: Audio, sample_rate: int | None) -> tuple[Scores, Tensor, list[float]]:
        features, duration = self._features(audio, sample_rate)
        return self._score_in_blocks(features[None]), torch.tensor([len(features)]), [duration]

    def _features(self, audio: Audio, sample_rate: int | None) -> tuple[Tensor, float]:
        if isinstance(audio, (str, os.PathLike, Source)):
            features, duration = self.front_end.read(
                audio if isinstance(audio, Source) else Path(audio)
            )
        elif isinstance(self.front_end, StoredFeatures):
            features = self.front_end(torch.as_tensor(audio))
            duration = len(features) * self.front_end.frame_shift
        else:
            samples, rate = _mono(audio), self.front_end.sample_rate
            if sample_rate is not None and not (isinstance(sample_rate, int) and sample_rate > 0):
                raise ValueError(f"sample_rate must be a positive integer, not {sample_rate!r}")
            rate = sample_rate or rate
            features, duration = extract(self.front_end, samples, rate), len(samples) / rate
        return features.to(self.acoustic_scale), duration

    def _score_in_blocks(self, features: Tensor) -> Scores:
        """As `forward`, in bounded memory if the modules say how far they look (`context`)."""
        parts = (self.encoder, self._encoding), (self.scorer, self._scoring)
        context = total_context(x for x in parts if x[0] is not None)
        if features.shape[1] <= _BLOCK or context is None:
            return self(features)
        # These count frames of scores, so that every block begins on one.
        stride, whole = self.stride, None
        length, size = strided(features.shape[1], stride), strided(_BLOCK, stride)
        reach = strided(context, stride)
        for first in range(0, length, size):
            lead = min(first, reach)
            block = self(features[:, (first - lead) * stride : (first + size + reach) * stride])
            whole = whole or tuple(x.new_empty(1, length, *x.shape[2:]) for x in block)
            for target, x in zip(whole, block, strict=True):
                target[:, first : first + size] = x[:, lead : lead + size]
        return whole or ()


def _mono(audio: Any) -> Tensor:
    if not isinstance(audio, (Tensor, np.ndarray)):
        raise TypeError(f"audio must be a path, a tensor or an array, not {type(audio).__name__}")
    samples = audio.cpu() if isinstance(audio, Tensor) else torch.from_numpy(audio.copy())
    if samples.dtype == torch.int16:
        samples = samples / 32768
    if not samples.is_floating_point() or samples.dim() not in (1, 2):
        raise ValueError("audio must hold float or int16 samples, shaped [N] or [channels, N]")
    if not samples.isfinite().all():
        raise InputError("audio holds samples that are NaN or infinite")
    if samples.dim() == 2:  # soundfile puts the channels last
        samples = samples.mean(0 if len(samples) <= samples.shape[1] else 1)
    return samples.float()
