"""The stages by which a Gaussian word model grows. Each begins from the last one's alignments.

monophones -> tied states -> projected features -> a transform for each speaker
"""

import dataclasses
import inspect
import itertools
import logging
from collections.abc import Callable
from typing import Any

import torch

from ssvm_torch import ranks
from ssvm_torch.adaptation import ConstrainedMllr, Vts
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.parts import names_subclass
from ssvm_torch.recognizer.settings import WordSettings
from ssvm_torch.schema import Spec
from ssvm_torch.solvers import MixtureEstimator
from ssvm_torch.solvers.transforms import DiscriminantAnalysis, SemiTied
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.initialize.alignments import ForcedAligner
from ssvm_torch.training.initialize.gaussians import fit_gaussians
from ssvm_torch.training.initialize.trees import monophones, tie
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)

LEAST_MINUTES = 20  # of speech, for a projection or for transforms that were not asked for by name
_PROJECTION = Spec({"_target_": "ssvm_torch.features.SplicedProjection"})
_PROJECTED = 39  # features
_SEMI_TIED_MINUTES = 30


def minutes(examples: Examples) -> float:
    return sum(examples.utterances[i].duration for i in examples.used) / 60


def speaker_prior(settings: Settings) -> float | None:
    """The weight of the prior on the training speakers' transforms, or None if they have none."""
    spec = settings.adaptation
    adaptive = settings.em.speaker_adaptive and spec
    constrained = adaptive and names_subclass("adaptation", spec, ConstrainedMllr)
    if not constrained:
        return None
    return spec.get(
        "prior_frames", inspect.signature(ConstrainedMllr).parameters["prior_frames"].default
    )


@dataclasses.dataclass
class HmmStages:
    """`make` builds a model, and attaches it to the aligner. The tied states learn from `final`."""

    settings: Settings
    aligner: ForcedAligner
    make: Callable[[Tying, WordSettings], WordRecognizer]
    final: Examples

    def train(self, spec: WordSettings) -> WordRecognizer:
        """Leaves the whole training set aligned by the model that it returns."""
        em, plain, context = self.settings.em, self.final.unperturbed(), spec.context
        model = self.make(monophones(self.aligner.lexicon, spec.states_per_label), spec)
        first = self.final if context == "monophone" else _shortest(plain, em.flat_start_minutes)
        self._fit("monophone", first, em.flat_start_iterations, eager=True)
        if context != "monophone":
            model = self.make(self.tying("tying", spec), spec)
            self._fit(context, self.final, em.iterations)
        if self._can_project(model):
            spec = self._project(spec)
        if (prior := speaker_prior(self.settings)) is not None and _is_diagonal(model):
            self._adapt(spec, prior)
        if len(self.final.used) < len(self.aligner.train.used):
            rest = self.aligner.train.view(sorted({*self.aligner.train.used} - {*self.final.used}))
            self._stage("alignment", lambda: self.aligner.realign(rest))
        return self.aligner.model

    def tying(self, name: str, spec: WordSettings) -> Tying:
        def compute() -> dict[str, Any]:
            return dataclasses.asdict(tie(self.aligner, spec.context, spec.leaves))

        return Tying(**progress.stage(name, compute))

    def _can_project(self, model: WordRecognizer) -> bool:
        """VTS needs cepstra. Features that keep their mean are taken to be meant for it."""
        spec, keeps_mean = self.settings.adaptation, not model.front_end.subtract_mean
        if not self.settings.em.projection or model.encoder is not None or not _is_diagonal(model):
            return False
        if keeps_mean or (spec and names_subclass("adaptation", spec, Vts)):
            log.info("The features are not projected, so that VTS can compensate them")
            return False
        if minutes(self.final.unperturbed()) < LEAST_MINUTES:
            log.info("The features are not projected, with under %d minutes", LEAST_MINUTES)
            return False
        return True

    def _project(self, spec: WordSettings) -> WordSettings:
        front_end, context = self.aligner.model.front_end, self.settings.em.projection
        columns = front_end.deltas.input_size
        size = min(_PROJECTED, columns * (2 * context + 1))
        encoder = {"context": context, "columns": columns, "output_size": size}
        spec = dataclasses.replace(spec, encoder=_PROJECTION | encoder)
        model = self.make(self.aligner.model.tying, spec)

        def discriminate() -> None:
            analysis = DiscriminantAnalysis(model.encoder.matrix.shape[1], model.tying.size)
            for batch in progress.bar(plain := self.final.unperturbed(), "LDA", plain.batch_count):
                x = model.encoder.spliced(model.normalize(batch.features), batch.lengths)
                analysis.add(x.flatten(0, 1), batch.frames().flatten())
            model.encoder.matrix.copy_(_solved(analysis, size))

        def decorrelate(estimator: MixtureEstimator) -> None:
            model, step = self.aligner.model, round(minutes(self.final) / _SEMI_TIED_MINUTES)
            semi_tied = SemiTied(model.scorer)
            for batch in self.final.view(self.final.used[:: max(step, 1)]):
                semi_tied.add(batch.encoded(model).flatten(0, 1), batch.frames().flatten())
            estimator.transform(matrix := _solved(semi_tied))
            model.encoder.matrix.copy_(matrix @ model.encoder.matrix)

        self._stage("lda", discriminate)
        self._again("projected", spec, decorrelate)
        return spec

    def _adapt(self, spec: WordSettings, prior: float) -> None:
        def fit_speakers(*_: Any) -> None:
            self.aligner.fit_speakers(self.final, prior)

        self._stage("speakers", fit_speakers)
        self._again("speaker-adapted", spec, fit_speakers)

    def _again(
        self, name: str, spec: WordSettings, transform: Callable[[MixtureEstimator], None]
    ) -> None:
        """Ties and trains anew, on the features as they now are."""
        encoder = self.aligner.model.encoder
        model = self.make(self.tying(f"{name} tying", spec), spec)
        if encoder is not None:
            model.encoder.load_state_dict(encoder.state_dict())
        self._fit(name, self.final, self.settings.em.iterations, transform=transform)

    def _fit(self, name: str, examples: Examples, iterations: int, **options: Any) -> None:
        aligner, model, smoothing = self.aligner, self.aligner.model, self.settings.em.smoothing

        def realign(examples: Examples = examples) -> None:
            aligner.realign(examples)
            aligner.count_transitions(examples)

        def compute() -> None:
            log.info("Training %d %s states", model.tying.size, name)
            aligner.count_transitions(examples)
            fit_gaussians(model, examples, iterations, smoothing, realign, name=name, **options)
            realign(self.final)

        self._stage(name, compute)

    def _stage(self, name: str, work: Callable[[], None]) -> None:
        model_stage(name, self.aligner.model, self.aligner, work)


def model_stage(
    name: str, model: WordRecognizer, aligner: ForcedAligner, work: Callable[[], None]
) -> None:
    """A stage that changes the model's weights, the alignments or the speakers' transforms."""

    def compute() -> tuple[Any, Any]:
        with model.evaluating():
            work()
        return model.state_dict(), aligner.state_dict()

    weights, alignments = progress.stage(name, compute)
    model.load_state_dict(weights)
    aligner.load_state_dict(alignments)


def _solved(statistics: DiscriminantAnalysis | SemiTied, *arguments: int) -> torch.Tensor:
    for total in statistics.sums:
        ranks.add_up(total)
    return statistics.solve(*arguments)


def _is_diagonal(model: WordRecognizer) -> bool:
    return not model.scorer.full


def _shortest(examples: Examples, most_minutes: float | None) -> Examples:
    """Even spacing is nearest to the truth in a short utterance."""
    if most_minutes is None:
        return examples
    order = sorted(examples.used, key=lambda i: examples.utterances[i].duration)
    totals = itertools.accumulate(examples.utterances[i].duration / 60 for i in order)
    return examples.view(sorted(order[: max(sum(x <= most_minutes for x in totals), 1)]))
