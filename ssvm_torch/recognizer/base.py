"""A recogniser: the owner of a model's weights, and a thin front over the parts that use them."""

import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar, overload

import torch
from torch import Tensor, nn

from ssvm_torch import limits
from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd, Normalize, StoredFeatures
from ssvm_torch.features.calling import inference
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.recognizer.acoustic import AcousticModel, Scores
from ssvm_torch.recognizer.adaptation import Adaptation
from ssvm_torch.recognizer.aligner import Aligner
from ssvm_torch.recognizer.audio import Audio, checked_rate, is_list
from ssvm_torch.recognizer.calibration import Calibration
from ssvm_torch.recognizer.listener import Listener
from ssvm_torch.recognizer.parts import all_built_in, build
from ssvm_torch.recognizer.released import ReleasedRecognizer
from ssvm_torch.recognizer.saving import write_folder
from ssvm_torch.recognizer.search import Search
from ssvm_torch.recognizer.second_pass import Case, SecondPass
from ssvm_torch.recognizer.settings import stored_model
from ssvm_torch.recognizer.speaker import Speaker
from ssvm_torch.recognizer.stages import build_encoder, build_scorer
from ssvm_torch.recognizer.stream import Stream
from ssvm_torch.schema import plain
from ssvm_torch.spaces import Space
from ssvm_torch.spaces.checks import check_count


class Recognizer(nn.Module, ReleasedRecognizer):
    """A trained speech recogniser: the base of the CTC, word and phone recognisers.

    Get one from `ssvm_torch.load`, and use `transcribe` and `align`. Neither changes the model, so
    threads may share it. The audio goes through

        front_end -> normalize -> encoder -> scorer -> search

    Args:
        config: Plain data, as in a model folder's config.json: the `features` and `model` settings.
        num_labels: The scores that the scorer gives for each frame.
        trusted: Whether the settings may name classes from outside this package, which runs their
            code.

    Attributes:
        units: What it recognises: "phones" or "words".
        config: Plain data from which the modules are built.
        acoustic_scale: Multiplies the scorer's output.
        insertion_penalty: Is subtracted for each phone or word.
        adaptation: If there is one, it fits the scorer to each recording or speaker.
        second_pass: If there is one, it rescores what the search has found.
        detect_speech: Whether a speech detector keeps a model of words from finding any in noise.
            It may be changed, and is saved with the model.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/phones")
        >>> result = model.transcribe("speech.wav")
        >>> model.frame_shift, result.phones[-1].end == result.duration
        (0.01, True)
    """

    kind: ClassVar[str]  # as `model.kind` in its config
    units: ClassVar[str]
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
        self.set_adaptation(None)
        self._attach("second_pass", None, trusted)
        self.detect_speech = bool(config.pop("detect_speech", False))
        stored = config.pop("calibration", None)
        self.calibration = None if stored is None else Calibration(*map(float, stored))

    @staticmethod
    def from_modules(
        front_end: nn.Module,
        scorer: nn.Module,
        layer: nn.Module,
        labels: Sequence[str],
        normalize: Normalize | bool | None = None,
    ) -> "Recognizer":
        """Makes a recogniser of what a plain Lightning run, or a loop of your own, has trained.

        It has copies of the modules. Once saved, it works with every command. Its folder names
        their classes, so with any from outside this package, loading it needs `trusted`.

        Args:
            front_end: What made the features, such as `Mfcc()`.
            scorer: The network, from features [B, T, F] to scores [B, T, C].
            layer: Its `ChainLayer`, `SemiMarkovLayer` or `CtcLayer`.
            labels: The name of each label, by its number. A space is renamed "|".
            normalize: The `Normalize` that the features went through, or False for none. By
                default that of the `SpeechDataModule` whose `labels` or `front_end` these are.

        Returns:
            A `PhoneRecognizer`, or for a `CtcLayer` a `CtcRecognizer`, on the CPU and in eval mode.

        Example:
            >>> import ssvm_torch as ssvm
            >>> from ssvm_torch.features import Mfcc
            >>> from ssvm_torch.recognizer import Recognizer
            >>> from ssvm_torch.scorers import Tdnn
            >>> modules = Mfcc(), Tdnn(39, 2), ssvm.ChainLayer(2)
            >>> Recognizer.from_modules(*modules, ["a", "b"], normalize=False).save("model")
            >>> print(ssvm.load("model").align("speech.wav", "a b a"))
            a b a
        """
        from ssvm_torch.recognizer.assembly import assemble

        return assemble(front_end, scorer, layer, labels, normalize)

    @property
    def stride(self) -> int:
        """The frames of features for each frame of scores: 1, unless a part lowers the rate."""
        return self.acoustic.stride

    @property
    def frame_shift(self) -> float:
        """The seconds from one frame of scores to the next."""
        return self.front_end.frame_shift * self.stride

    @overload
    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, speaker: Speaker | None = None
    ) -> Transcription: ...

    @overload
    def transcribe(
        self, audio: list[Audio], sample_rate: int | None = None, speaker: Speaker | None = None
    ) -> list[Transcription]: ...

    def transcribe(
        self,
        audio: Audio | list[Audio],
        sample_rate: int | None = None,
        speaker: Speaker | None = None,
    ) -> Transcription | list[Transcription]:
        """Recognises one recording, or a list of them side by side.

        One of over a minute is cut at its pauses, and read a piece at a time.

        Args:
            audio: The path of a file, a binary file object, or a tensor or array of float or int16
                samples, [N] or [channels, N]. A model of stored features takes their file's path,
                or features [T, F].
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.
            speaker: From `speaker`, to adapt to that voice.

        Returns:
            The words or phones, as a string that also has their times; for a list, a list of them.
            A word model's is empty if the audio is too short for any path.
        """
        condition = self._condition(speaker)

        def one(recording: Any) -> Transcription:
            return self.listener.transcribe(recording, sample_rate, condition)

        with self.evaluating():
            return self._each(one, audio) if is_list(audio) else one(audio)

    @overload
    def align(
        self,
        audio: Audio,
        text: str | Sequence[str],
        sample_rate: int | None = None,
        speaker: Speaker | None = None,
    ) -> Transcription: ...

    @overload
    def align(
        self,
        audio: list[Audio],
        text: Sequence[str | Sequence[str]],
        sample_rate: int | None = None,
        speaker: Speaker | None = None,
    ) -> list[Transcription]: ...

    def align(
        self,
        audio: Audio | list[Audio],
        text: str | Sequence[str | Sequence[str]],
        sample_rate: int | None = None,
        speaker: Speaker | None = None,
    ) -> Transcription | list[Transcription]:
        """Finds when each word or phone of a known text is spoken.

        Args:
            audio: One recording or a list of them, as for `transcribe`.
            text: Words for a word model and phones for a phone model, as one string or a list. A
                list of recordings takes a list of such texts.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.
            speaker: From `speaker`, to adapt to that voice.

        Returns:
            The text, with its times in seconds; for a list, a list of them.
        """
        aligner = self.aligner
        condition = self._condition(speaker)

        def one(pair: tuple[Any, Any]) -> Transcription:
            recording, said = pair
            features, duration = aligner.acoustic.read(recording, sample_rate)
            joined = said if isinstance(said, str) else " ".join(said)
            return aligner(features, joined, duration, condition)

        with self.evaluating():
            if not is_list(audio):
                return one((audio, text))
            if isinstance(text, str) or len(text) != len(audio):
                raise InputError(f"text must be a list of {len(audio)}, one for each recording")
            return self._each(one, list(zip(audio, text, strict=True)))

    def stream(self, sample_rate: int | None = None, speaker: Speaker | None = None) -> Stream:
        """Begins to recognise live audio.

        Args:
            sample_rate: That of the samples, in Hz. By default the model's.
            speaker: From `speaker`, if the voice is known. Otherwise a model with speaker
                transforms learns it from the stream.

        Returns:
            A stream, to `feed` with pieces of audio and then `finish`. The model does not change.
        """
        if isinstance(self.front_end, StoredFeatures):
            raise InputError("the model takes stored features, so it cannot follow live audio")
        rate = checked_rate(sample_rate, self.front_end)
        limits.check("sample_rate", rate, limits.SAMPLE_RATE, "Hz")
        return Stream(self, rate, self._condition(speaker))

    def speaker(self, recordings: Iterable[Audio], sample_rate: int | None = None) -> Speaker:
        """Learns a voice from its recordings, for `transcribe` and `align`. It needs no texts.

        Args:
            recordings: One speaker's, each as for `transcribe`. A model without speaker transforms
                does not read them.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.

        Returns:
            The speaker. The model does not change.
        """
        if isinstance(recordings, (str, os.PathLike)) or hasattr(recordings, "read"):
            raise InputError("recordings must be a list, even of one")
        read = self.listener.speaker_features
        return self.speaker_from_features(y for x in recordings for y in read(x, sample_rate))

    def adapt_to(self, recordings: Iterable[Audio], sample_rate: int | None = None) -> None:
        """Makes their `speaker` the one that is meant where none is given. It is not saved.

        Args:
            recordings: One speaker's. An empty list ends the adaptation.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.
        """
        self._remember(self.speaker(recordings, sample_rate))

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

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes a model folder for `ssvm_torch.load`.

        Args:
            folder: It must not exist yet, or be empty.
        """
        config = self._saved_config()
        write_folder(Path(folder).expanduser(), config, self.state_dict(), self._write_resources)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Scores:
        """Scores a batch of features, under any adaptation.

        Args:
            features: [B, T, F], from the front end.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`. None
                means no padding.

        Returns:
            A tuple of unscaled scores: frame scores [B, T', C] or segment scores [B, T', D, C],
            then any onset and offset scores [B, T', C]. T' is T / `stride`, rounded up.
        """
        acoustic = self.acoustic
        encoded = acoustic.encode(acoustic.moved(features), lengths)
        return self.searcher.complete(acoustic.scores(encoded, lengths))

    def space(self, scores: Scores, lengths: Tensor) -> Space:
        """Builds the search space of all that the model could say, for a loss or a search.

        Args:
            scores: What calling the model gives.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`.

        Returns:
            The space, with the acoustic scale and the insertion penalty applied.
        """
        return self.searcher.space(scores, lengths)

    def tokens(self, text: Sequence[str]) -> list[str]:
        """Normalises a reference or a hypothesis for the error rate.

        Args:
            text: Words or phones.

        Returns:
            Words without case or punctuation, or phones that are folded and have repeats merged.
        """
        raise NotImplementedError

    def evaluating(self) -> AbstractContextManager:
        """Puts the model in eval mode, without gradients, for a `with` block.

        Returns:
            A context manager, which gives each module its own mode back.
        """
        return inference(self)

    # The rest is for this package, and the manual leaves it out. The four parts are views of the
    # modules as they now are, so take them anew after changing the model.

    @property
    def acoustic(self) -> AcousticModel:
        adaptation = self.adaptation
        transform: Any = None
        if adaptation is not None and adaptation.moves_input:
            transform, adaptation = adaptation.transform, None
        return AcousticModel(
            self.front_end,
            self.normalize,
            self.encoder,
            self.scorer,
            self._encoding,
            self._scoring,
            adaptation,
            None if adaptation is None else functools.partial(adaptation.condition, self),
            self._built_in,
            transform,
        )

    @property
    def searcher(self) -> Search:
        raise NotImplementedError

    @property
    def aligner(self) -> Aligner:
        return Aligner(self.acoustic, self.searcher)

    @property
    def listener(self) -> Listener:
        has_words = self.units == "words"
        detects = self.detect_speech and has_words
        silence = self.searcher.silence
        return Listener(
            self.acoustic, self._recognize, has_words, silence, detects, self.calibration
        )

    def speaker_from_features(self, recordings: Iterable[Tensor]) -> Speaker:
        """Does for features what `speaker` does for audio.

        Args:
            recordings: One speaker's features, [T, F] each.

        Returns:
            The speaker.
        """
        if self.adaptation is None or not self.adaptation.by_speaker:
            return Speaker()
        acoustic = self.acoustic
        with self.evaluating():
            wanted = _up_to(recordings, self.adaptation.max_frames, self.acoustic.encoding.stride)
            frames = (acoustic.placed(x) for x in wanted if len(x))
            moves_input = self.adaptation.moves_input
            read = list(frames if moves_input else map(acoustic.encode_recording, frames))
            with acoustic.lock:
                return Speaker(self.adaptation.for_speaker(self, read))

    def _each(
        self, work: Callable[[Any], Transcription], items: Sequence[Any]
    ) -> list[Transcription]:
        def numbered(place: int) -> Transcription:
            try:
                return work(items[place])
            except InputError as error:
                raise InputError(f"audio[{place}]: {error}") from None

        return list(self.acoustic.map(numbered, range(len(items))))

    def _recognize(
        self, features: Tensor, duration: float, condition: Tensor | None, name: str, n: int = 1
    ) -> list[Transcription]:
        """Up to n results for one utterance, with the search's own confidences."""
        with self.acoustic.lock:
            if self.second_pass is not None:
                return [
                    self.second_pass.transcribe(self, self._case(features, condition), duration)
                ]
            search = self.searcher
            return [search.best_of(search.first_pass(self.acoustic, features, condition), duration)]

    def _nbest(
        self, audio: Audio, n: int, sample_rate: int | None, speaker: Speaker | None
    ) -> list[Transcription]:
        recognize = functools.partial(self._recognize, n=check_count("n", n))
        listener = dataclasses.replace(self.listener, recognize=recognize)
        with self.evaluating():
            return listener.results(listener.read(audio, sample_rate), self._condition(speaker))

    def _case(self, features: Tensor, condition: Tensor | None) -> Case:
        """The second pass's input."""
        assert self.second_pass is not None
        output = self.searcher.first_pass(self.acoustic, features, condition)
        return Case(features, self.second_pass.lattice_features(self, output))

    def _condition(self, speaker: Speaker | None) -> Tensor | None:
        if speaker is not None and not isinstance(speaker, Speaker):
            raise TypeError(f"speaker must come from model.speaker(recordings), not be {speaker!r}")
        if speaker is None or speaker.transform is None:
            return None
        own = getattr(self.adaptation, "transform", None)
        if own is None or own.shape != speaker.transform.shape:
            raise InputError("speaker: its transform is for another model")
        return speaker.transform

    def _remember(self, speaker: Speaker) -> None:
        if self.adaptation is not None and speaker.transform is not None:
            self.adaptation.transform = speaker.transform

    def _attach(self, key: str, spec: Mapping[str, Any] | None, trusted: bool) -> None:
        spec = copy.deepcopy(plain(spec)) if spec else None
        setattr(self, key, spec and build(key, spec, trusted, model=self).train(self.training))
        self.config[key] = spec
        parts = [self.config.get(x) for x in ("model", "adaptation", "second_pass")]
        self._built_in = all_built_in(parts)

    def _saved_config(self) -> dict[str, Any]:
        model = self.config["model"]
        changeable = {key: getattr(self, key) for key in stored_model(model).decoding}
        measured: dict[str, Any] = {"detect_speech": True} if self.detect_speech else {}
        if self.calibration is not None:
            measured["calibration"] = list(self.calibration)
        return self.config | {"model": model | changeable} | measured

    def _write_resources(self, folder: Path) -> None:
        """Adds to a model folder what is neither config nor weights."""


def _up_to(recordings: Iterable[Tensor], frames: int | None, stride: int) -> Iterator[Tensor]:
    """No more are read once they hold so many frames at the lower rate."""
    count = 0
    for x in recordings:
        yield x
        count += len(x) // stride
        if frames is not None and count >= frames:
            return
