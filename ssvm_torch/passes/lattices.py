"""Zhang's (2014) segmental CRFs and structured SVMs, over the first pass's lattices.

    segment = weights[its class] . its log-likelihoods
    link    = its segments + language_weight * the graph's weight - the insertion penalty

The weights start as the identity, which gives the first pass's scores (5.1.2.1).
"""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.errors import InputError
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.passes.derivatives import Derivatives
from ssvm_torch.passes.evidence import (
    LatticeEvidence,
    best_links,
    for_training,
    link_space,
    segments_along,
    to_lattice,
    unfolded_space,
)
from ssvm_torch.passes.likelihoods import LikelihoodPass
from ssvm_torch.passes.weight_tying import tie_weights
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Case, SecondPass
from ssvm_torch.scorers import GaussianMixture, KernelExpansion, Tdnn
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.spaces import Lattice, Reference, Transcript
from ssvm_torch.spaces.checks import check_amount, check_choice
from ssvm_torch.spaces.editing import with_default_cost, with_scores_added

_Case = Case[LatticeEvidence]


class _Batch(NamedTuple):
    """The segments of all cases, end to end."""

    cases: Sequence[_Case]
    features: Tensor  # [N, M], at the acoustic scale
    classes: Tensor  # [N]
    rows: Tensor  # [N], of the weights
    segments: Tensor  # [P], each of which is part of
    links: Tensor  # [P], a flat index into
    language: Tensor  # [B, A]
    space: Lattice  # with the insertion penalties
    taken: Tensor | None  # [B, A'], the link of each of its arcs, if they are not the links


class LatticeRescorer(LikelihoodPass):
    """Rescores the first pass's lattice with a segmental CRF or a structured SVM (Zhang 2014).

    A segment is a word or a phone on a link. Its features are its log-likelihoods under the HMMs of
    all M words or phones, and its score is a weighted sum of them. The weights [M, M] start as the
    identity, which gives the first pass's scores. `ssvm train second_pass=lattices` trains them.

    Args:
        model: The first pass, a word recogniser. `set_second_pass` passes it for you.
        segmentation: The reference path in training. "fixed" is the first pass's alignment of the
            transcript, and "optimised" is the lattice's best-scoring one (6.2.1.3).
        bias: Whether to add a trained constant for each word or phone.
        kernel: Arguments of a `KernelExpansion` over the log-likelihoods, such as
            `{"kernel": "polynomial"}`. It is trained in place of the linear weights, which stay
            the identity (7.2.2).
        derivatives: True adds, as features, the derivatives of a segment's own log-likelihood in
            the Gaussians' means, each in standard deviations. "all" adds those of the rival HMMs
            too (eq. 5.11). It needs diagonal Gaussians.
        network: Arguments of a `Tdnn`, such as `{"channels": 64}`, that learns the HMM states by
            `frame_loss`. A segment's scores under its log posteriors are M more features (9.1).
        joint: Whether to train a copy of the Gaussians together with the weights (appendix A). The
            lattices still come from the originals. It needs diagonal Gaussians, and no `kernel`.
        rivals: With "other_words", the paths that spell the transcript cost nothing in training,
            so the rival has other words (eq. 6.13). "all" charges them for their boundaries.
        leaves: With `unit="phone"`, the rows of weights, which a decision tree shares out among
            the phones in context (6.5.1). None gives each phone one row.
        floor: How far below the best a rival HMM's log-likelihood may lie, at the acoustic scale.
            None, the default, sets no limit.
        unit: What a segment is: "word" (the default) or "phone". A phone is scored in its context.
        alignments: How a segment's log-likelihood treats its alignments to an HMM's states:
            "forward" (the default) sums over them, and "viterbi" takes the best.
        lattice_beam: How far below the first pass's best path a path of the lattice may score, in
            natural logs at the acoustic scale. The default is 12.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> first = model.transcribe("speech.wav")
        >>> model.set_second_pass(
        ...     {"_target_": "ssvm_torch.passes.LatticeRescorer", "alignments": "viterbi"}
        ... )
        >>> second = model.transcribe("speech.wav")  # untrained, it repeats the first pass
        >>> second == first, abs(second.score - first.score) < 0.01
        (True, True)
    """

    tree: Tensor | None

    def __init__(
        self,
        model: WordRecognizer,
        segmentation: str = "optimised",
        bias: bool = False,
        kernel: dict[str, Any] | None = None,
        derivatives: bool | str = False,
        network: dict[str, Any] | None = None,
        joint: bool = False,
        rivals: str = "all",
        leaves: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        self.fixed = check_choice("segmentation", segmentation, ("fixed", "optimised")) == "fixed"
        size = len(self.names)
        scorer = model.scorer
        if (derivatives or joint) and (not isinstance(scorer, GaussianMixture) or scorer.full):
            raise ValueError("derivatives and joint need diagonal Gaussians for model.scorer")
        if joint and kernel:
            raise ValueError("a kernel needs features that stay fixed, so joint must be false")
        if derivatives not in (False, True, "all"):
            raise ValueError(f"derivatives must be false, true or all, not {derivatives!r}")
        self.unfolds = check_choice("rivals", rivals, ("all", "other_words")) == "other_words"
        rows = size
        tree = None
        if leaves is not None:
            if self.unit != "phone" or check_amount("leaves", leaves, whole=True) < size:
                raise ValueError(f"leaves needs unit=phone, and must be at least {size}")
            rows = leaves
            tree = torch.arange(size)[:, None].repeat(size, 1, size)
        self.register_buffer("tree", tree)  # the row for [left, own, right]
        self.weights = nn.Parameter(torch.eye(rows, size), requires_grad=kernel is None)
        self.language_weight = nn.Parameter(torch.ones(()))
        self.bias = nn.Parameter(torch.zeros(rows)) if bias else None
        self.kernel = None if kernel is None else KernelExpansion(size, size, **kernel)
        self.derivative_weights = None
        if derivatives:
            shape = (size, *scorer.scale.shape) if derivatives == "all" else scorer.scale.shape
            self.derivative_weights = nn.Parameter(torch.zeros(shape))
        self.gaussians = copy.deepcopy(scorer).requires_grad_() if joint else None
        self.network = None
        if network is not None:
            self.network = Tdnn(model.front_end.output_size, model.tying.size + 1, **network)
            self.posterior_weights = nn.Parameter(torch.zeros(size, size))

    @torch.no_grad()
    def prepare(self, model: WordRecognizer, evidence: Iterable[LatticeEvidence]) -> None:
        if self.tree is None:
            return
        chosen = ((x, segments_along(x, for_training(x.reference))) for x in evidence)
        rows = [(_triphones(x)[i], x.features[i]) for x, i in chosen]
        triphones, features = map(torch.cat, zip(*rows, strict=True))
        features = self.floored(features * model.acoustic_scale)
        self.tree = tie_weights(self.names, triphones, features, len(self.weights))  # type: ignore[arg-type]
        self._spread(self.weights, torch.eye(len(self.names)))

    @torch.no_grad()
    def take_over(self, earlier: SecondPass) -> None:
        """Where this has a tree and the earlier one has none, each leaf gets its phone's row.

        One of another `unit` has other classes, and so gives only its language weight.
        """
        if not isinstance(earlier, LatticeRescorer):
            return
        if earlier.unit != self.unit:
            self.language_weight.copy_(earlier.language_weight)
            return
        if earlier.tree is not None and earlier.weights.shape != self.weights.shape:
            raise InputError(f"second_pass.leaves: init_from has {len(earlier.weights)}")
        super().take_over(earlier)
        if self.tree is not None and earlier.tree is None:
            for own, other in (self.weights, earlier.weights), (self.bias, earlier.bias):
                if own is not None and other is not None:
                    self._spread(own, other)

    def _spread(self, by_leaf: Tensor, by_phone: Tensor) -> None:
        assert self.tree is not None
        for phone, leaves in enumerate(self.tree.unbind(1)):
            by_leaf[leaves.unique()] = by_phone[phone]

    def collate(self, model: WordRecognizer, cases: Sequence[_Case]) -> _Batch:
        tables = [case.evidence for case in cases]
        language = pad_sequence([x.language for x in tables], True)
        segments = []
        links = []
        count = 0
        for row, evidence in enumerate(tables):
            marks = evidence.marks.where(evidence.marks.segments >= 0)
            segments.append(marks.segments + count)
            links.append(marks.links + row * language.shape[1])
            count += len(evidence.classes)
        training = tables[0].costs is not None
        taken = None
        if training and self.unfolds:
            space, taken = unfolded_space(tables, self.fixed)
        else:
            space = link_space(tables)
        space = space.rescore(-model.insertion_penalty * (space.arcs[..., 3] >= 0))
        if training:
            costs = pad_sequence([for_training(x.costs) for x in tables], True)
            if taken is not None:  # the transcript's paths, which have label 1, are free
                costs = costs.gather(1, taken) * (space.arcs[..., 2] == 0)
            space = with_default_cost(space, weights=costs)
        rows = classes = torch.cat([x.classes for x in tables])
        if self.tree is not None:
            rows = self.tree[torch.cat([_triphones(x) for x in tables]).unbind(1)]
        features = torch.cat([x.features for x in tables]) * model.acoustic_scale
        return _Batch(
            cases=cases,
            features=self._floored_rivals(features, classes),
            classes=classes,
            rows=rows,
            segments=torch.cat(segments),
            links=torch.cat(links),
            language=language,
            space=space,
            taken=taken,
        )

    def _floored_rivals(self, features: Tensor, classes: Tensor) -> Tensor:
        """A segment's own feature stays, so that the identity gives the first pass's scores."""
        if self.floor is None:
            return features
        own = classes[:, None]
        return self.floored(features).scatter(1, own, features.gather(1, own))

    def space_and_reference(
        self, model: WordRecognizer, batch: _Batch
    ) -> tuple[Lattice, Reference]:
        space = self._space(batch, self._segment_scores(model, batch))
        if self.fixed or self.unfolds:
            return space, torch.ones(
                (len(space.lengths), int(space.lengths.max())), dtype=torch.int64
            )
        words = [for_training(case.evidence.transcript) for case in batch.cases]
        return space, Transcript(pad_sequence(words, True), list(map(len, words)))

    def frame_losses(self, model: WordRecognizer, cases: Sequence[_Case]) -> Tensor:
        if self.network is None:
            return super().frame_losses(model, cases)
        states = pad_sequence([for_training(case.evidence.states) for case in cases], True, -1)
        logits = self._logits(model, cases)[:, : states.shape[1]].flatten(0, 1)
        losses = nn.functional.cross_entropy(logits, states.flatten(), None, None, -1, None, "none")
        return losses.view_as(states).sum(1)

    def decode(self, model: WordRecognizer, case: Case, whole: bool = False) -> WordLattice | None:
        if not isinstance(case.evidence, LatticeEvidence):
            return None
        evidence = dataclasses.replace(case.evidence, costs=None)  # its links, not unfolded
        batch = self.collate(model, [Case(case.features, evidence)])
        scores = self._segment_scores(model, batch)
        acoustic = scores / model.acoustic_scale + evidence.levels
        kept = evidence.language.isfinite()
        weight = self.language_weight.item()
        training = evidence.reference is not None  # it may hold two lattices side by side
        if training and not whole:
            kept = best_links(self._space(batch, scores))
        lattice = to_lattice(model, evidence, kept, acoustic, weight)
        if whole or training:
            return lattice
        return dataclasses.replace(lattice, links=lattice.nbest(1)[0][1])  # ties as in `transcribe`

    def _space(self, batch: _Batch, scores: Tensor) -> Lattice:
        weights = (self.language_weight * batch.language).flatten()
        weights = weights.index_add(0, batch.links, scores.index_select(0, batch.segments))
        weights = weights.view_as(batch.language)
        weights = weights if batch.taken is None else weights.gather(1, batch.taken)
        return with_scores_added(batch.space, weights=weights)

    def _segment_scores(self, model: WordRecognizer, batch: _Batch) -> Tensor:
        """[N], at the acoustic scale and without the levels."""
        features = batch.features
        added = 0.0 * batch.classes
        if self.gaussians is not None or self.derivative_weights is not None:
            parts = zip(*(self._from_gaussians(model, case) for case in batch.cases), strict=True)
            features, added = (torch.cat(x) * model.acoustic_scale for x in parts)
            features = self._floored_rivals(features, batch.classes)
        added = added + (features * self.weights.index_select(0, batch.rows)).sum(1)
        if self.bias is not None:
            added = added + self.bias[batch.rows]
        others = [] if self.kernel is None else [self.kernel(features)]
        if self.network is not None:
            others.append(self._posterior_features(model, batch.cases) @ self.posterior_weights.T)
        return sum((x.gather(1, batch.classes[:, None])[:, 0] for x in others), added)

    def _from_gaussians(self, model: WordRecognizer, case: _Case) -> tuple[Tensor, Tensor]:
        """A case's features, and the score of its derivatives."""
        evidence = case.evidence
        x = model.acoustic.encode_recording(case.features)
        gaussians = Gaussians.of(model.scorer if self.gaussians is None else self.gaussians)
        if model.adaptation is not None:
            gaussians, x = model.adaptation.adapt(model, gaussians, x, evidence.condition)
        emissions = model.searcher.complete((gaussians.scores(x)[None],))[0][0].double()
        features = evidence.features
        scores = torch.zeros(len(evidence.classes))
        if self.gaussians is not None:
            features = self.segments(evidence).scores(emissions) - evidence.levels[:, None]
            if evidence.offsets is not None:
                features = features + evidence.offsets[:, None]
        if (weights := self.derivative_weights) is not None:
            derivatives = Derivatives(gaussians, x, emissions)
            if weights.dim() == 3:
                scores = derivatives.score(self.segments(evidence, own=True), weights)
            else:
                scores = derivatives.score_by_class(
                    self.segments(evidence), evidence.classes, weights
                )
        return features.float(), scores

    def _logits(self, model: WordRecognizer, cases: Sequence[_Case]) -> Tensor:
        assert self.network is not None
        rows = [(case.features - case.features.mean(0))[:: model.stride] for case in cases]
        x = pad_sequence(rows, True) / model.normalize.deviation
        x = nn.functional.pad(x, (0, 0, 0, -x.shape[1] % 16))  # torch plans each new width anew
        return self.network(x, torch.tensor(list(map(len, rows))))

    @torch.no_grad()
    def _posterior_features(self, model: WordRecognizer, cases: Sequence[_Case]) -> Tensor:
        posteriors = self._logits(model, cases).log_softmax(2) * model.acoustic_scale
        return torch.cat(
            [
                self.segments(case.evidence)._replace(summed=False).scores(x)
                for case, x in zip(cases, posteriors, strict=True)
            ]
        )


def _triphones(evidence: LatticeEvidence) -> Tensor:
    """[N, 3], the classes before each segment, its own, and that after it."""
    left, right = evidence.neighbours.long().unbind(1)
    return torch.stack([left, evidence.classes, right], 1)
