"""The alignments of a transcript under a transducer (Graves 2012), whole or pruned."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ssvm_torch import ops
from ssvm_torch.ops import picks
from ssvm_torch.spaces import checks
from ssvm_torch.spaces.ctc import blank_among
from ssvm_torch.spaces.references import Reference, Transcript
from ssvm_torch.spaces.structured import Structured
from ssvm_torch.spaces.wildcards import refuse_wildcard

Joiner = Callable[[Tensor, Tensor], Tensor]


class Text(NamedTuple):
    """A checked transcript, and the frames in which it is said."""

    labels: Tensor  # [B, U], -1 past the lengths
    lengths: Tensor
    frames: Tensor

    @classmethod
    def of(cls, transcript: Transcript, lengths: checks.Lengths, like: Tensor) -> Self:
        """`like` is [B, T, ...]."""
        if not isinstance(transcript, Transcript):
            raise TypeError(f"transcript must be a Transcript, not {type(transcript).__name__}")
        refuse_wildcard(transcript, "a transducer")
        sizes = {"B": like.shape[0]}
        labels = checks.check_indices("transcript.labels", transcript.labels, "BU", sizes, like)
        counts = checks.check_lengths("transcript.lengths", transcript.lengths, sizes["U"], like)
        inside = torch.arange(sizes["U"], device=labels.device) < counts[:, None]
        if checks.readable(labels) and checks.readable(counts) and (labels[inside] < 0).any():
            raise ValueError(f"transcript.labels holds {labels[inside].min()} within its lengths")
        frames = checks.check_lengths("lengths", lengths, like.shape[1], like)
        return cls(labels.masked_fill(~inside, -1), counts, frames)

    def tokens(self, blank: int, size: int, times: Tensor, places: Tensor) -> Tensor:
        """[B, T, W, 2]: the blank and the next token, at frames [T] after `places` [B, T, W]."""
        blank = blank_among(blank, size, "logits")
        bad = (self.labels == blank) | (self.labels >= size)
        for label in self.labels[bad] if checks.readable(bad) else ():
            kind = "the blank" if label == blank else f"not one of the {size} labels"
            raise ValueError(f"transcript.labels holds {label}, which is {kind}")
        following = pad(self.labels, (0, 1), value=-1).gather(1, places.flatten(1)).view_as(places)
        used = (times[:, None] < self.frames[:, None, None]) & (
            places <= self.lengths[:, None, None]
        )
        return torch.stack([torch.where(used, blank, -1), following], 3)

    def every_token(self, blank: int, size: int, times: Tensor) -> Tensor:
        batch, count = self.labels.shape
        places = torch.arange(count + 1, device=times.device)
        return self.tokens(blank, size, times, places.expand(batch, len(times), -1))


class Transducer(Structured):
    """The alignments of a transcript under a transducer (RNN-T): when each token is emitted.

    At frame t, after u tokens, a path emits the next token and stays, or the blank and goes on to
    the next frame. Its score sums `logits[t, u].log_softmax(0)` over those choices. So
    `log_partition()` is the transcript's log probability, and `cml_loss(space, transcript)` is the
    transducer loss. The log-softmax is fused, and is never in memory.

    A path's `labels` are the frame of each token [B, U], so `viterbi()` is forced alignment.
    `marginals()` are [B, U, T]. Frames are a reference too, which may leave one unknown as -1, or
    give those that each token allows as bools [B, U, T]. To decode, or to train against other
    transcripts, see `TransducerSearch`.

    Args:
        logits: [B, T, U + 1, V], the joiner's output. Half precision is read as it is, and summed
            in float32 and float64.
        transcript: Labels [B, U] without the blank, and their lengths. It may be empty.
        lengths: [B], the frames of each sequence. By default, T.
        blank: Which label is the blank. A negative one counts from the end.
        delay_penalty: Lowers a path's score by this for each frame by which a token comes after the
            middle of its sequence, and raises it likewise before (Kang and others 2023).
        fastemit: Multiplies the gradient of the tokens' log probabilities by 1 plus this, and
            changes no value (Yu and others 2021).

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> logits, said = torch.zeros(1, 3, 2, 2), ssvm.Transcript(torch.tensor([[1]]))
        >>> ssvm.Transducer(logits, said).log_partition().exp()  # three paths of four choices each
        tensor([0.1875])
        >>> logits[0, 1, 0, 1] = 2
        >>> ssvm.Transducer(logits, said).viterbi().labels  # the token comes at frame 1
        tensor([[1]])
    """

    _search = "transducer"
    _axes, _label_axes = "BUT", "BU"
    _reference_is = "each token's frame [B, U]"

    def __init__(
        self,
        logits: Tensor,
        transcript: Transcript,
        lengths: checks.Lengths = None,
        blank: int = 0,
        *,
        delay_penalty: float = 0.0,
        fastemit: float = 0.0,
    ) -> None:
        text, tokens = checked_tokens(logits, transcript, lengths, blank)
        self._fill(picks.log_probabilities(logits, tokens), text, delay_penalty, fastemit)

    @classmethod
    def pruned(
        cls,
        encoded: Tensor,
        predicted: Tensor,
        joiner: Joiner,
        transcript: Transcript,
        lengths: checks.Lengths = None,
        blank: int = 0,
        width: int = 5,
        *,
        delay_penalty: float = 0.0,
        fastemit: float = 0.0,
    ) -> Self:
        """Keeps the paths within a narrow band, and never makes all of [B, T, U + 1, V].

        The joiner first runs without gradients, a few frames at a time. That gives the exact
        posteriors, and at each frame the band takes the `width` likeliest neighbouring places in
        the transcript. Then the joiner runs on the band alone, with gradients.

        Args:
            encoded: [B, T, ...], the encoder's output.
            predicted: [B, U + 1, ...], the predictor's output after 0 to U tokens.
            joiner: A function of `encoded` [B, T, 1, ...] and `predicted` [B, T or 1, W, ...],
                which broadcasts them and gives logits [B, T, W, V].
            transcript: Labels [B, U] without the blank, and their lengths.
            lengths: [B], the frames of each sequence. By default, T.
            blank: Which label is the blank. A negative one counts from the end.
            width: The places at each frame, at least 2. A frame emits at most `width - 1` tokens,
                so a transcript with more than that for each frame has no path.
            delay_penalty: As for `Transducer`.
            fastemit: As for `Transducer`.

        Returns:
            A `Transducer`, whose `log_partition()` is at most that of the whole one.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> encoded, predicted = torch.randn(1, 30, 8), torch.randn(1, 11, 8)
            >>> said = ssvm.Transcript(torch.randint(1, 8, (1, 10)))
            >>> ssvm.Transducer.pruned(encoded, predicted, torch.add, said).viterbi().labels.shape
            torch.Size([1, 10])
        """
        if checks.check_integer("width", width) < 2:
            raise ValueError(f"width must be at least 2, not {width}")
        text = Text.of(transcript, lengths, check_encoded(encoded))
        batch, count = text.labels.shape
        check_predicted("predicted", predicted, batch, count)
        frames, width = encoded.shape[1], min(width, count + 1)
        times = torch.arange(frames, device=encoded.device)
        places = torch.arange(width, device=times.device).expand(batch, frames, -1)
        if width <= count and frames:
            with torch.no_grad():
                step = max(frames * width // (count + 1), 1)
                pieces = []
                for part, own in zip(encoded.split(step, 1), times.split(step), strict=True):
                    logits = joined(joiner, part, predicted[:, None])
                    tokens = text.every_token(blank, logits.shape[3], own)
                    pieces.append(picks.log_probabilities(logits, tokens))
                    del logits
                whole = cls._of(torch.cat(pieces, 1), text, delay_penalty)
                places = places + whole._band_starts(width)[..., None]
        rows = torch.arange(batch, device=times.device)[:, None, None]
        logits = joined(joiner, encoded, predicted[rows, places])
        band = picks.log_probabilities(logits, text.tokens(blank, logits.shape[3], times, places))
        picked = band.new_full((batch, frames, count + 1, 2), -math.inf)
        picked = picked.scatter(2, places[..., None].expand_as(band), band)
        return cls._of(picked, text, delay_penalty, fastemit)

    @property
    def lengths(self) -> Tensor:
        """[B], the number of frames in each sequence."""
        return self._parts["widths"]

    @classmethod
    def _of(cls, picked: Tensor, text: Text, delay: float = 0.0, fastemit: float = 0.0) -> Self:
        space = object.__new__(cls)
        space._fill(picked, text, delay, fastemit)
        return space

    def _fill(self, picked: Tensor, text: Text, delay: float, fastemit: float) -> None:
        """`picked` [B, T, U + 1, 2] has the log probabilities of the blank and the next token."""
        blanks, tokens = picked.permute(3, 0, 2, 1)
        tokens = tokens[:, :-1]
        if checks.check_amount("delay_penalty", delay, zero=True):
            times = torch.arange(tokens.shape[2], device=tokens.device, dtype=tokens.dtype)
            tokens = tokens + delay * ((text.frames[:, None, None] - 1) / 2 - times)
        if checks.check_amount("fastemit", fastemit, zero=True):
            finite = torch.where(tokens.isfinite(), tokens, 0)
            tokens = tokens + fastemit * (finite - finite.detach())
        super().__init__({"emissions": tokens, "blanks": blanks}, None)
        self._parts |= {"lengths": text.lengths, "widths": text.frames}
        self._named_sizes = dict(zip(self._axes, tokens.shape, strict=True))
        self._text = text

    def _inside(self) -> Tensor:
        return self._text.labels >= 0

    def _band_starts(self, width: int) -> Tensor:
        """[B, T], the first place of the likeliest band that a path can follow from end to end."""
        tokens, blanks = (x.mT for x in ops.log_sum(*self._problem(), True)[1:])
        starts = (blanks + pad(tokens, (0, 1))).unfold(2, width, 1).sum(3).argmax(2)
        # The band may rise by less than its width at a frame, and never falls.
        rise = torch.arange(starts.shape[1], device=starts.device) * (width - 1)
        last = (self._text.lengths[:, None] + 1 - width).clamp_min(0)
        ahead = (self.lengths[:, None] - 1) * (width - 1) - rise
        starts = starts.maximum(last - ahead).minimum(last.minimum(rise)).cummax(1).values
        return (starts - rise).flip(1).cummax(1).values.flip(1) + rise

    def _gap(
        self, reference: Reference, margin: float, maximise: bool, reduction: str = "none"
    ) -> Tensor | None:
        if not isinstance(reference, Transcript) or margin or maximise:
            return None
        ours = self._text.labels
        theirs = Text.of(reference, self.lengths, self._emissions.mT).labels
        width = max(ours.shape[1], theirs.shape[1])
        theirs, ours = (pad(x, (0, width - x.shape[1]), value=-1) for x in (theirs, ours))
        if checks.readable(ours) and checks.readable(theirs) and not torch.equal(ours, theirs):
            raise ValueError("reference is not the transcript that the Transducer was made with")
        return -self.log_partition()

    def _wrong_reference(self, reference: Any) -> TypeError:
        if not isinstance(reference, Transcript):
            return super()._wrong_reference(reference)
        return TypeError(
            "reference is a Transcript, which a Transducer takes only in cml_loss and log_prob, "
            "since it holds no other; for a margin over other transcripts, use a TransducerSearch"
        )


def checked_tokens(
    logits: Tensor, transcript: Transcript, lengths: checks.Lengths, blank: int
) -> tuple[Text, Tensor]:
    """Checks the arguments of a whole transducer. Gives what to pick from each row of logits."""
    if not checks.check_tensor("logits", logits).is_floating_point():
        raise TypeError(f"logits must have a floating-point dtype, not {logits.dtype}")
    if logits.dim() != 4:
        raise ValueError(f"logits must have shape [B, T, U + 1, V], but has {list(logits.shape)}")
    text = Text.of(transcript, lengths, logits)
    if logits.shape[2] != (count := text.labels.shape[1]) + 1:
        raise ValueError(
            f"logits must have shape [B, T, U + 1, V] with U={count} as in the transcript, "
            f"but has {list(logits.shape)}"
        )
    times = torch.arange(logits.shape[1], device=logits.device)
    return text, text.every_token(blank, logits.shape[3], times)


def check_encoded(encoded: Tensor) -> Tensor:
    if checks.check_tensor("encoded", encoded).dim() < 2:
        raise ValueError(f"encoded must have shape [B, T, ...], but has {list(encoded.shape)}")
    return encoded


def check_predicted(name: str, predicted: Tensor, batch: int, count: int) -> Tensor:
    if checks.check_tensor(name, predicted).shape[:2] != (batch, count + 1):
        raise ValueError(
            f"{name} must have shape [B, U + 1, ...] with B={batch}, U={count}, "
            f"but has {list(predicted.shape)}"
        )
    return predicted


def joined(joiner: Joiner, encoded: Tensor, predicted: Tensor) -> Tensor:
    """The logits [B, T, W, V] of `encoded` [B, T, ...] and `predicted` [B, T or 1, W, ...]."""
    logits = checks.check_tensor("joiner's output", joiner(encoded[:, :, None], predicted))
    sizes = dict(zip("BTW", (*encoded.shape[:2], predicted.shape[2]), strict=True))
    checks.check_shape("joiner's output", logits, "BTWV", sizes)
    return logits
