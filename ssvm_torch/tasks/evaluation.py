"""A model's errors on a corpus."""

from dataclasses import dataclass, field
from typing import Any

import kaldialign

from ssvm_torch.corpora import SPLITS, Corpus, Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Transcription
from ssvm_torch.recognizer.evaluation import Errors, edits_in, reference_text
from ssvm_torch.tasks.inputs import (
    ModelLike,
    PathLike,
    as_corpus,
    as_model,
    check_choice,
    corpus_fold,
)
from ssvm_torch.tasks.speakers import fit_speakers, on_all_threads


@dataclass(frozen=True)
class ScoredUtterance:
    """One utterance of an `Evaluation`.

    Attributes:
        id: Its name in the corpus.
        speaker: The speaker's name, if known.
        reference: What was said, as it is scored: words without case or punctuation, or phones
            that are folded and have repeats merged.
        hypothesis: What the model recognised, likewise.
        errors: The substitutions, deletions and insertions together.
        tokens: The number of words or phones in the reference.
        result: The model's own output, with its times.

    Example:
        >>> import ssvm_torch as ssvm
        >>> first = ssvm.evaluate("runs/words", "my-corpus").utterances[0]
        >>> first.id, first.tokens
        ('test/test_speaker0/u0', 4)
        >>> first.errors == sum(said != heard for said, heard in first.aligned())
        True
    """

    id: str
    speaker: str | None
    reference: str
    hypothesis: str
    errors: int
    tokens: int
    result: Transcription = field(repr=False)
    _pair: tuple[list[str], list[str]] = field(repr=False, compare=False)

    def aligned(self) -> list[tuple[str, str]]:
        """Lines the hypothesis up with the reference, with the fewest errors.

        Returns:
            Pairs of a word or phone of the reference and one of the hypothesis. An insertion has
            "" as its first, and a deletion as its second.
        """
        return kaldialign.align(*self._pair, "")


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` has measured. Printing it gives the error rate with its interval.

    Attributes:
        metric: "wer" for a word model, and "per" for a phone model.
        split: "train", "dev", "test" or "all".
        metrics: What `ssvm eval --json` prints. The rates, in percent, are `wer` and `cer`, or
            `per` and, if the references have times, `fer`. With them come `substitutions`,
            `deletions`, `insertions`, `tokens`, `utterances`, the 95% `interval` of `wer` or
            `per`, and under `speakers` each one's rates and counts.
        utterances: In the corpus's order.

    Example:
        >>> import ssvm_torch as ssvm
        >>> report = ssvm.evaluate("runs/phones", "my-corpus", split="dev")
        >>> print(report)
        PER ...% (95% interval ... to ...) on 4 utterances (dev)
        >>> all(x.errors > 0 for x in report.worst_utterances(3))
        True
    """

    metric: str
    split: str
    metrics: dict[str, Any]
    utterances: list[ScoredUtterance] = field(repr=False)

    def worst_utterances(self, count: int = 10) -> list[ScoredUtterance]:
        """Finds the utterances with the most errors. Of two with as many, the shorter is worse.

        Args:
            count: The most to give.

        Returns:
            The worst first. Those without errors are left out.
        """
        wrong = [x for x in self.utterances if x.errors]
        return sorted(wrong, key=lambda x: (-x.errors, x.tokens))[:count]

    def worst_speakers(self, count: int = 10) -> list[str]:
        """Finds the speakers with the highest error rates.

        Args:
            count: The most to give.

        Returns:
            Their names in `metrics["speakers"]`, the worst first. Those without errors are left
            out.
        """
        rates = {name: x[self.metric] for name, x in self.metrics["speakers"].items()}
        return sorted((x for x in rates if rates[x]), key=lambda x: -rates[x])[:count]

    def __str__(self) -> str:
        low, high = self.metrics["interval"]
        return (
            f"{self.metric.upper()} {self.metrics[self.metric]:.2f}% (95% interval {low:.2f} to "
            f"{high:.2f}) on {len(self.utterances)} utterances ({self.split})"
        )


def evaluate(
    model: ModelLike,
    corpus: Corpus | PathLike,
    split: str | None = None,
    *,
    trusted: bool = False,
    allow_pipes: bool = False,
) -> Evaluation:
    """Decodes a corpus and counts the errors, as `ssvm eval` does.

    A model with a speaker transform is adapted to each speaker first.

    Args:
        model: A recogniser, its name or folder, or a run from `train`.
        corpus: The path of a corpus in any layout, or a `Corpus`.
        split: "train", "dev", "test" or "all". By default test if the corpus has it, and
            otherwise all.
        trusted: Whether a model's folder may import code from outside this package.
        allow_pipes: Whether to run the shell commands in a Kaldi `wav.scp`.

    Returns:
        The error rates, and each utterance's reference, hypothesis and errors.

    Example:
        >>> import ssvm_torch as ssvm
        >>> report = ssvm.evaluate("runs/words", "my-corpus", split="test")
        >>> report.metrics["utterances"], report.metrics["tokens"]
        (4, 16)
        >>> report.metrics["wer"] == 100 * sum(x.errors for x in report.utterances) / 16
        True
    """
    if split is not None:
        check_choice("split", split, (*SPLITS, "all"))
    recognizer = as_model(model, trusted)
    corpus = as_corpus(corpus, recognizer, allow_pipes)
    split = split or ("test" if corpus["test"] else "all")
    utterances = corpus.utterances if split == "all" else corpus[split]
    if not utterances:
        raise InputError(f"{corpus.root} has no {split} set; choose another split")
    for utterance in utterances:  # a missing one is named before any time goes into decoding
        reference_text(utterance, recognizer.units == "phones")
    speakers = fit_speakers(recognizer, [(u.session, u.source) for u in utterances])

    def transcribe(utterance: Utterance) -> Transcription:
        return recognizer.transcribe(utterance.source, speaker=speakers.get(utterance.session))

    with on_all_threads(recognizer, transcribe, utterances, "Decoding") as decoded:
        results = list(decoded)
    errors = Errors(recognizer, fold=corpus_fold(recognizer, corpus))
    scored = []
    for utterance, result in zip(utterances, results, strict=True):
        errors.add(utterance, result)
        said, heard = errors.pairs[-1]
        scored.append(
            ScoredUtterance(
                id=utterance.name,
                speaker=utterance.speaker,
                reference=" ".join(said),
                hypothesis=" ".join(heard),
                errors=edits_in(errors.counts[-1]),
                tokens=len(said),
                result=result,
                _pair=(said, heard),
            )
        )
    return Evaluation(recognizer.metric, split, errors.report(), scored)
