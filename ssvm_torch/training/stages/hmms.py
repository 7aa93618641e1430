"""The stages by which a Gaussian word model grows. Each begins from the last one's alignments.

monophones -> tied states -> projected features -> a transform for each speaker
"""

import dataclasses
import itertools
import logging
from collections.abc import Callable
from typing import Any

import torch

from ssvm_torch import ranks
from ssvm_torch.adaptation import Vts
from ssvm_torch.formats.ngram_table import Ngrams
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.graphs import PhoneGraph
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.parts import names_subclass
from ssvm_torch.recognizer.settings import WordSettings
from ssvm_torch.schema import Spec, plain
from ssvm_torch.solvers import MixtureEstimator
from ssvm_torch.solvers.transforms import DiscriminantAnalysis, SemiTied
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.job import Job
from ssvm_torch.training.stages.adaptation import LEAST_MINUTES
from ssvm_torch.training.stages.alignments import ForcedAligner
from ssvm_torch.training.stages.gaussians import fit_gaussians, is_gaussian
from ssvm_torch.training.stages.language import Vocabulary
from ssvm_torch.training.stages.statistics import fit_feature_maps
from ssvm_torch.training.stages.trees import ACROSS_WORDS, monophones, tie

log = logging.getLogger(__name__)

_PROJECTION = Spec({"_target_": "ssvm_torch.features.SplicedProjection"})
_PROJECTED = 39  # features
_SEMI_TIED_MINUTES = 30


class HmmStages:
    """Each stage leaves its `model` attached to the aligner. The tied states learn from `final`."""

    def __init__(
        self,
        job: Job,
        spec: WordSettings,
        vocabulary: Vocabulary,
        ngrams: Ngrams,
        aligner: ForcedAligner,
        final: Examples,
    ) -> None:
        self.settings, self.front_end, self.spec = job.settings, job.data.front_end, spec
        self.vocabulary, self.ngrams = vocabulary, ngrams
        self.aligner, self.final = aligner, final
        self._graphs: dict[str, PhoneGraph] = {}

    @property
    def model(self) -> WordRecognizer:
        return self.aligner.model

    def flat_start(self) -> None:
        """Monophones, from evenly spaced states."""
        em, lexicon = self.settings.em, self.vocabulary.lexicon
        if self.spec.context in ACROSS_WORDS:  # a fault in the language model shows at once
            self._graph(monophones(lexicon, 1), labelled=False)
        tying = monophones(lexicon, self.spec.states_per_label)
        if self.spec.context == "monophone":
            self._new_model(tying)
            examples = self.final
        else:  # they only align, and so need no graph
            self._attach(tying, None)
            examples = _shortest(self.final.unperturbed(), em.flat_start_minutes)
        self._fit("monophone", examples, em.flat_start_iterations, eager=True)

    def tie_states(self) -> None:
        self._new_model(self._tying("tying"))
        self._fit(self.spec.context, self.final, self.settings.em.iterations)

    def can_project(self) -> bool:
        """VTS needs cepstra. Features that keep their mean are taken to be meant for it."""
        model, adaptation = self.model, self.settings.adaptation
        if not self.settings.em.projection or model.encoder is not None or model.scorer.full:
            return False
        uses_vts = adaptation and names_subclass("adaptation", adaptation, Vts)
        if uses_vts or not model.front_end.subtract_mean:
            log.info("The features are not projected, so that VTS can compensate them")
            return False
        if self.final.unperturbed().minutes < LEAST_MINUTES:
            log.info("The features are not projected, with under %d minutes", LEAST_MINUTES)
            return False
        return True

    def project_features(self) -> None:
        """Splices frames, reduces them by LDA, and decorrelates them by a semi-tied transform."""
        context, columns = self.settings.em.projection, self.front_end.deltas.input_size
        size = min(_PROJECTED, columns * (2 * context + 1))
        encoder = _PROJECTION | {"context": context, "columns": columns, "output_size": size}
        self.spec = dataclasses.replace(self.spec, encoder=encoder)
        self._new_model(self.model.tying)
        model_stage("lda", self.aligner, self._discriminate)
        self._train_again("projected", self._decorrelate)

    def adapt_to_speakers(self, prior: float) -> None:
        """Speaker-adaptive training, with `prior` frames' worth of the identity transform."""

        def fit_speakers(*_: Any) -> None:
            self.aligner.fit_speakers(self.final, prior)

        model_stage("speakers", self.aligner, fit_speakers)
        self._train_again("speaker-adapted", fit_speakers)

    def align_the_rest(self) -> None:
        """The utterances of the training set that are not in `final`."""
        train = self.aligner.train
        if rest := sorted({*train.used} - {*self.final.used}):
            model_stage("alignment", self.aligner, lambda: self.aligner.realign(train.view(rest)))

    def change_scorer(self, spec: WordSettings) -> None:
        """Attaches an untrained model of other settings, whose targets are the alignments."""
        same = (spec.context, spec.states_per_label) == (
            self.spec.context,
            self.spec.states_per_label,
        )
        self.spec = spec
        self.aligner.use_states(spec.states_per_label)
        self._new_model(self.model.tying if same else self._tying("scorer's tying"))
        self.aligner.count_transitions(self.aligner.train)

    def _new_model(self, tying: Tying) -> None:
        self._attach(tying, self._graph(tying, labelled=not tying.cross_word))

    def _attach(self, tying: Tying, graph: PhoneGraph | None) -> None:
        settings = self.settings
        config = {
            "features": plain(settings.features),
            "model": self.spec.to_dict(),
            "letters": self.vocabulary.letters,
            "tying": dataclasses.asdict(tying),
        }
        model = WordRecognizer(config, self.vocabulary.lexicon, self.ngrams, True, graph)
        model.front_end.load_state_dict(self.front_end.state_dict())
        fit_feature_maps(model, self.aligner.train, settings.initialize.normalization)
        model.acoustic_scale.fill_(settings.em.acoustic_scale if is_gaussian(self.spec) else 1)
        self.aligner.attach(model)

    def _graph(self, tying: Tying, labelled: bool) -> PhoneGraph:
        """Without labels, one graph serves every tying."""

        def compute() -> dict[str, Any]:
            log.info("Compiling the graph of %d n-grams", len(self.ngrams))
            compiler = Compiler(tying, self.spec.silence_probability, labelled)
            return compiler.grammar(self.vocabulary.lexicon, self.ngrams)._asdict()

        if (key := repr(labelled and tying)) not in self._graphs:
            self._graphs[key] = PhoneGraph(**progress.stage("graph", compute, key))
        return self._graphs[key]

    def _tying(self, name: str) -> Tying:
        def compute() -> dict[str, Any]:
            return dataclasses.asdict(tie(self.aligner, self.spec.context, self.spec.leaves))

        return Tying(**progress.stage(name, compute))

    def _discriminate(self) -> None:
        model = self.model
        examples = self.final.unperturbed()
        size, spliced = model.encoder.matrix.shape
        analysis = DiscriminantAnalysis(spliced, model.tying.size)
        for batch in progress.bar(examples, "LDA", examples.batch_count):
            x = model.encoder.spliced(model.normalize(batch.features), batch.lengths)
            analysis.add(x.flatten(0, 1), batch.labels.flatten())
        model.encoder.matrix.copy_(_solved(analysis, size))

    def _decorrelate(self, estimator: MixtureEstimator) -> None:
        model = self.model
        step = round(self.final.minutes / _SEMI_TIED_MINUTES)
        semi_tied = SemiTied(model.scorer)
        for batch in self.final.view(self.final.used[:: max(step, 1)]):
            semi_tied.add(batch.encoded(model).flatten(0, 1), batch.labels.flatten())
        estimator.transform(matrix := _solved(semi_tied))
        model.encoder.matrix.copy_(matrix @ model.encoder.matrix)

    def _train_again(self, name: str, transform: Callable[[MixtureEstimator], None]) -> None:
        """Ties and trains anew, on the features as they now are."""
        encoder = self.model.encoder
        self._new_model(self._tying(f"{name} tying"))
        if encoder is not None:
            self.model.encoder.load_state_dict(encoder.state_dict())
        self._fit(name, self.final, self.settings.em.iterations, transform=transform)

    def _fit(self, name: str, examples: Examples, iterations: int, **options: Any) -> None:
        aligner, model, smoothing = self.aligner, self.model, self.settings.em.smoothing

        def realign(examples: Examples = examples) -> None:
            aligner.realign(examples)
            aligner.count_transitions(examples)

        def compute() -> None:
            log.info("Training %d %s states", model.tying.size, name)
            aligner.count_transitions(examples)
            fit_gaussians(model, examples, iterations, smoothing, realign, name=name, **options)
            realign(self.final)

        model_stage(name, aligner, compute)


def model_stage(name: str, aligner: ForcedAligner, work: Callable[[], None]) -> None:
    """A stage that changes the aligner's model, its alignments or its speakers' transforms."""
    model = aligner.model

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


def _shortest(examples: Examples, most_minutes: float | None) -> Examples:
    """Even spacing is nearest to the truth in a short utterance."""
    if most_minutes is None:
        return examples
    order = sorted(examples.used, key=lambda i: examples.utterances[i].duration)
    totals = itertools.accumulate(examples.utterances[i].duration / 60 for i in order)
    return examples.view(sorted(order[: max(sum(x <= most_minutes for x in totals), 1)]))
