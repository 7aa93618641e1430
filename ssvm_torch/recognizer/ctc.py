"""The CTC recogniser: a network that spells, under an optional language model."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.hotwords import Hotwords
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.recognizer.aligner import Aligner
from ssvm_torch.recognizer.audio import Audio
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.recognizer.ctc_language import CtcLanguage
from ssvm_torch.recognizer.ctc_search import CtcSearch
from ssvm_torch.recognizer.settings import CtcSettings
from ssvm_torch.recognizer.speaker import Speaker


class CtcRecognizer(Recognizer):
    """Recognises and aligns words, with a network that spells them in characters or subwords.

    Get one from `ssvm_torch.load`, which also opens transformers' CTC models. It takes each frame's
    best token, unless it has a language model, a lexicon or hot words: then it searches with a
    `CtcDecoder`. The first five attributes may be changed, and are saved with it.

    Args:
        config: Plain data, as in a model folder's config.json: the `features` and `model` settings,
            the `labels`, and which of them is the `blank`.
        trusted: Whether the settings may name classes from outside this package, which runs their
            code.

    Attributes:
        beam: The most prefixes that the search keeps at a frame. 1 takes each frame's best token.
        lm_weight: Multiplies the language model's log probability.
        word_bonus: Is added for each word, under a language model.
        spelling_penalty: What a word that the language model lacks loses of its log probability,
            for each character.
        strict_alignment: Whether `align` makes every word and all speech match. If not, it skips
            and reports where they differ.
        labels: The tokens, as a `CtcDecoder` takes them.
        blank: Which of them is the blank.
        config: Plain data from which the modules are built.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/ctc")
        >>> best = model.transcribe("speech.wav")
        >>> [word.label for word in best.words] == best.split()
        True
        >>> model.logits("speech.wav").shape[1] == len(model.labels)
        True
    """

    kind = "ctc"
    units = "words"
    metric = "wer"

    def __init__(self, config: dict[str, Any], trusted: bool = False) -> None:
        self.labels: list[str] = config["labels"]
        self.blank: int = config["blank"]
        super().__init__(config, len(self.labels), trusted)
        model = CtcSettings.from_dict(config["model"])
        self.beam = model.beam
        self.lm_weight = model.lm_weight
        self.word_bonus = model.word_bonus
        self.spelling_penalty = model.spelling_penalty
        self.strict_alignment = model.strict_alignment
        self.language = CtcLanguage(tuple(self.labels), self.blank)
        self._hotwords: Mapping[str, float] = {}

    def logits(self, audio: Audio, sample_rate: int | None = None) -> Tensor:
        """Runs the network on one recording.

        Args:
            audio: A recording, as for `transcribe`.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.

        Returns:
            [T, C], the score of each of the `labels`, with a frame every `frame_shift` seconds.
        """
        acoustic = self.acoustic
        with self.evaluating():
            return self.searcher.first_pass(
                acoustic, acoustic.read(audio, sample_rate)[0]
            ).emissions

    def nbest(
        self, audio: Audio, n: int, sample_rate: int | None = None, speaker: Speaker | None = None
    ) -> list[Transcription]:
        """Finds the best few texts of one recording.

        Args:
            audio: A recording, as for `transcribe`.
            n: The most texts to give.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.
            speaker: Has no effect, since a CTC model does not adapt to speakers.

        Returns:
            Up to n different texts, best first.
        """
        return self._nbest(audio, n, sample_rate, None)

    def set_language(
        self,
        lexicon: str | os.PathLike[str] | None = None,
        language_model: str | os.PathLike[str] | None = None,
    ) -> None:
        """Replaces the lexicon, the language model or both.

        Args:
            lexicon: The path of a file with a word at the start of each line. No other word is
                then recognised, besides hot words. None keeps the present one, if any.
            language_model: The path of an ARPA file. None keeps the present one, if any.
        """
        self.language = self.language.with_files(lexicon, language_model)

    def add_words(self, lexicon: str | os.PathLike[str]) -> None:
        """Adds words to any lexicon, and as common ones to any language model.

        Args:
            lexicon: The path of a file with a word at the start of each line.
        """
        self.language = self.language.with_words(lexicon)

    def set_hotwords(self, hotwords: Hotwords | None) -> None:
        """Favours some words and phrases, such as names. They are not saved with the model.

        Args:
            hotwords: A list, a dict of their weights, or the path of a file with one a line and
                after a tab an optional weight. None ends the favour.
        """
        self._hotwords = {} if hotwords is None else self.language.hotwords(hotwords)

    def tokens(self, text: Sequence[str]) -> list[str]:
        return Lexicon({}).normalize(" ".join(text))

    @property
    def searcher(self) -> CtcSearch:
        return CtcSearch(
            self.acoustic_scale,
            self.insertion_penalty,
            self.stride,
            self.frame_shift,
            self.language,
            self.beam,
            self.lm_weight,
            self.word_bonus,
            self.spelling_penalty,
            self._hotwords,
        )

    @property
    def aligner(self) -> Aligner:
        return Aligner(self.acoustic, self.searcher, strict=self.strict_alignment)

    def _recognize(
        self, features: Tensor, duration: float, condition: Tensor | None, name: str, n: int = 1
    ) -> list[Transcription]:
        search = self.searcher
        return search.nbest(search.first_pass(self.acoustic, features).emissions, n, duration)

    def _attach(self, key: str, spec: Mapping[str, Any] | None, trusted: bool) -> None:
        if spec:
            raise InputError(f"{key}: a CTC model takes none")
        super()._attach(key, spec, trusted)

    def _write_resources(self, folder: Path) -> None:
        self.language.write(folder)
