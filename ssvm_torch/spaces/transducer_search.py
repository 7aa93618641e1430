"""All the transcripts of a transducer: greedy search, beam search, and the rivals of a margin.

Both searches go a token at a time, and join a prefix with all the frames at once. So a step is one
call of the predictor and one of the joiner for the whole batch, on their own device.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from ssvm_torch.spaces import checks
from ssvm_torch.spaces.costs import Cost, Margin
from ssvm_torch.spaces.ctc import Sequences, blank_among, check_blank
from ssvm_torch.spaces.references import Path, Reference, Transcript
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.transducer import (
    Joiner,
    Text,
    Transducer,
    check_encoded,
    check_predicted,
    joined,
)

_LEAST = -1e6  # for a blank's log probability, whose running sum is subtracted again
_TOKENS_A_FRAME = 4


class TransducerSearch(Space):
    """All the transcripts that a transducer can give to a batch of recordings.

    `greedy`, `viterbi` and `best_sequences` decode. `restrict(transcript)` is that transcript's
    `Transducer`. `cml_loss` is the transducer loss. With `cost=EditCost()`, `hinge_loss`,
    `softmax_margin_loss` and `mbr_loss` compare the transcript with the most probable others.

    The transcripts cannot be summed over, so there are no marginals, entropy or samples.

    Args:
        encoded: [B, T, ...], the encoder's output.
        predictor: A function from labels [N, U] to its outputs [N, U + 1, ...] after 0 to U of
            them. Padding is the blank, or label 0 if `blank` is negative.
        joiner: A function of `encoded` [B, T, 1, ...] and `predicted` [B, 1, W, ...], which
            broadcasts them and gives logits [B, T, W, V].
        lengths: [B], the frames of each sequence. By default, T.
        blank: Which label is the blank. A negative one counts from the end.
        max_tokens: The longest transcript that a search tries. By default, four tokens a frame.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> def predictor(labels):  # it bars the last token from coming again
        ...     return -9 * torch.eye(3)[torch.nn.functional.pad(labels, (1, 0))] * torch.arange(3)
        >>> encoded = torch.tensor([[[2.0, 0.0, 5.0], [5.0, 0.0, 0.0], [2.0, 5.0, -9.0]]])
        >>> search = ssvm.TransducerSearch(encoded, predictor, torch.add)
        >>> search.greedy().labels
        tensor([[2, 1]])
    """

    _search = ""  # it has no kernel
    _framed = False

    def __init__(
        self,
        encoded: Tensor,
        predictor: Callable[[Tensor], Tensor],
        joiner: Joiner,
        lengths: checks.Lengths = None,
        blank: int = 0,
        max_tokens: int | None = None,
    ) -> None:
        # The scores come from the joiner. These only give a space its sizes, device and dtype.
        dtype = torch.promote_types(check_encoded(encoded).dtype, torch.float32)
        super().__init__(
            {"emissions": encoded.new_zeros(*encoded.shape[:2], 1, dtype=dtype)}, lengths
        )
        for name, function in (("predictor", predictor), ("joiner", joiner)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        self._encoded, self._predictor, self._joiner = encoded, predictor, joiner
        self._blank = check_blank(blank)
        self._max_tokens = _TOKENS_A_FRAME * self.lengths
        if max_tokens is not None:
            self._max_tokens = (self.lengths > 0) * checks.check_count("max_tokens", max_tokens)

    def restrict(self, reference: Reference) -> Transducer:  # type: ignore[override]
        """Runs the predictor and the joiner on a transcript.

        Args:
            reference: A `Transcript`.

        Returns:
            The `Transducer` of its alignments.
        """
        if not isinstance(reference, Transcript):
            raise TypeError(f"reference must be a Transcript, not {type(reference).__name__}")
        predicted = self._predicted(Text.of(reference, self.lengths, self._encoded).labels)
        logits = joined(self._joiner, self._encoded, predicted[:, None])
        return Transducer(logits, reference, self.lengths, self._blank)

    def augment(self, reference: Reference, margin: Margin = 1.0, cost: Cost = None) -> NoReturn:
        """No search can add a cost to a whole transcript.

        Args:
            reference: What the cost would be measured against.
            margin: What would multiply the cost.
            cost: Any cost.

        Returns:
            Nothing: it raises NotImplementedError. Give the loss `cost=EditCost()`.
        """
        self._problem()

    @torch.no_grad()
    def greedy(self) -> Path:
        """Decodes by taking the likeliest label at each step.

        Returns:
            The tokens as `labels` [B, U], padded with -1, and the log probability of the one path
            that was followed as `score` [B], without a gradient. For their times, see `restrict`.
        """
        batch, frames = self._emissions.shape[:2]
        labels, now = self.lengths.new_zeros(batch, 0), torch.zeros_like(self.lengths)
        score = self._emissions.new_zeros(batch)
        times, rows = (torch.arange(n, device=now.device) for n in (frames, batch))
        while (now < self.lengths).any():
            scores = self._following(labels[:, None])[:, :, 0]
            best, tokens = scores.max(2)
            ahead = (times >= now[:, None]) & self._inside()
            room = (labels.shape[1] < self._max_tokens)[:, None]
            emits = ahead & room & (tokens != self._blank % scores.shape[2])
            now = torch.where(emits, times, frames).amin(1)
            score += torch.where(ahead & (times < now[:, None]), scores[..., self._blank], 0).sum(1)
            place, found = (rows, now.clamp_max(frames - 1)), now < frames
            score += torch.where(found, best[place], 0)
            if found.any():
                labels = torch.cat([labels, torch.where(found, tokens[place], -1)[:, None]], 1)
        return Path(labels, labels >= 0, score)

    def viterbi(self) -> Path:
        """Decodes by beam search. It is `best_sequences(1)`.

        Returns:
            The tokens as `labels` [B, U], padded with -1, and their differentiable log probability
            as `score` [B].
        """
        labels, _, score = self.best_sequences(1)
        return Path(labels[:, 0], labels[:, 0] >= 0, score[:, 0])

    def best_sequences(self, n: int, beam: int | None = None) -> Sequences:
        """Finds the n most probable transcripts, by beam search.

        A prefix is ranked by the exact probability of all the transcripts that begin with it. The
        search can miss one if the beam cannot hold every prefix.

        Args:
            n: How many.
            beam: The most prefixes of each length that are kept. By default, n or at least 4.

        Returns:
            `labels` [B, n, U], padded with -1; their `lengths` [B, n]; and `score` [B, n], each
            one's differentiable log probability, summed over all its alignments. The best comes
            first. The score is -inf where there are no more transcripts.
        """
        beam = None if beam is None else checks.check_count("beam", beam)
        labels, score = self._beam_search(checks.check_count("n", n), beam)
        lengths = (labels >= 0).sum(2)
        if torch.is_grad_enabled():
            totals = [self.log_prob(Transcript(labels[:, i], lengths[:, i])) for i in range(n)]
            score = torch.stack(totals, 1).masked_fill(score.isneginf(), -math.inf)
        return Sequences(labels, lengths, score.to(self._emissions.dtype))

    def _predicted(self, labels: Tensor) -> Tensor:
        predicted = self._predictor(labels.masked_fill(labels < 0, max(self._blank, 0)))
        return check_predicted("predictor's output", predicted, *labels.shape)

    def _following(self, prefixes: Tensor) -> Tensor:
        """The log probabilities [B, T, K, V] of the label after each of the prefixes [B, K, U]."""
        last = self._predicted(prefixes.flatten(0, 1))[:, -1].unflatten(0, prefixes.shape[:2])
        logits = joined(self._joiner, self._encoded, last[:, None])
        blank_among(self._blank, logits.shape[3], "joiner's output")
        return logits.log_softmax(3, self._emissions.dtype)

    @torch.no_grad()
    def _beam_search(self, n: int, beam: int | None) -> tuple[Tensor, Tensor]:
        """The labels [B, n, U], and their log probabilities [B, n] in float64."""
        batch, frames = self._emissions.shape[:2]
        best = self.lengths.new_zeros(batch, n, 0)
        best_scores = self._emissions.new_full((batch, n), -math.inf, dtype=torch.float64)
        best_scores[:, 0] = torch.where(self.lengths == 0, 0, -math.inf)
        prefixes, inside = best[:, :1], self._inside()[..., None]
        # [B, T, K]: that a prefix is said, with its last token at frame t.
        said = pad(best_scores.new_zeros(batch, 1, 1), (0, 0, 0, frames - 1), value=-math.inf)
        rows = torch.arange(batch, device=best.device)[:, None]
        undefined, going = torch.zeros_like(self.lengths, dtype=torch.bool), self.lengths > 0
        while going.any():
            scores = self._following(prefixes).masked_fill(~inside[..., None], 0)
            undefined |= going & scores.isnan().flatten(1).any(1)
            blanks = scores[..., self._blank].double().clamp_min(_LEAST)
            before = blanks.cumsum(1) - blanks
            reached = (said - before).logcumsumexp(1) + before
            reached = reached.masked_fill(~(inside & going[:, None, None]), -math.inf)
            ended = (reached + scores[..., self._blank])[rows[:, 0], self.lengths - 1]
            best_scores, order = _top(torch.cat([best_scores, ended], 1), n)
            best = torch.cat([best, prefixes], 1)[rows, order]

            scores[..., self._blank] = -math.inf
            longer = (reached[..., None].to(scores.dtype) + scores).logsumexp(1)
            bounds, order = _top(longer.flatten(1), beam or max(n, 4))
            parents, tokens = order // scores.shape[3], order % scores.shape[3]
            said = (reached.mT[rows, parents] + scores.movedim(1, 3)[rows, parents, tokens]).mT
            going &= (bounds[:, 0] > best_scores[:, -1]) & (best.shape[2] < self._max_tokens)
            tokens = tokens.masked_fill(bounds.isneginf(), -1)  # they may be the blank
            prefixes = torch.cat([prefixes[rows, parents], tokens[..., None]], 2)
            best = pad(best, (0, 1), value=-1)
        best_scores[undefined] = math.nan
        best[~best_scores.isfinite()] = -1
        return best[..., : int((best >= 0).flatten(0, 1).any(0).sum())], best_scores

    def _best_labels(self, n: int) -> list[list[list[int]]]:
        labels, scores = self._beam_search(n, None)
        return [
            [x[x >= 0].tolist() for x in row[own.isfinite()]]
            for row, own in zip(labels.cpu(), scores.cpu(), strict=True)
        ]

    def _log_sum(self) -> Tensor:
        return torch.zeros_like(self.lengths, dtype=torch.float64)

    def _gap(
        self, reference: Reference, margin: float, maximise: bool, reduction: str = "none"
    ) -> Tensor | None:
        if margin or maximise:
            self._problem()
        return -self.restrict(reference).log_partition()

    def _cost_terms(self, reference: Reference, cost: Cost) -> NoReturn:
        self._problem()

    def _divergence(self, other: Any, relative: bool) -> NoReturn:
        self._problem()

    def _problem(self) -> NoReturn:
        raise NotImplementedError(
            "a TransducerSearch cannot go through all its transcripts. It has greedy, viterbi, "
            "best_sequences and restrict, cml_loss, and the other losses with cost=EditCost()"
        )

    def _spells_repeats(self) -> bool:
        return True

    def _spelling(self, path: Path) -> list[list[int]]:
        return [x[x >= 0].tolist() for x in path.labels]


def _top(scores: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The n greatest of each row, or all if there are fewer, and their places. A NaN is -inf."""
    return scores.nan_to_num(-math.inf, neginf=-math.inf).topk(min(n, scores.shape[1]), 1)
