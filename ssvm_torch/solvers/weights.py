"""A model's trainable weights as one vector, measured from the prior's mean."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch import ranks, torch_private
from ssvm_torch.scorers import KernelExpansion

Prior = str | Mapping[str, Tensor]


def padded(vector: Tensor, size: int) -> Tensor:
    return (
        nn.functional.pad(vector, (0, size - vector.shape[-1]))
        if vector.shape[-1] < size
        else vector
    )


def entries(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nonzero elements of a dense or sparse tensor, on the CPU. A sparse one may have repeats.

    Returns their places in the flattened tensor, their float64 values, and their places among the
    values that it stores.
    """
    if not gradient.is_sparse:
        stored = gradient.flatten().cpu()
        places = stored.nonzero()[:, 0]
        return places, stored[places].double(), places
    indices, values = torch_private.sparse_entries(gradient)
    stored = values.flatten().cpu()
    places = stored.nonzero()[:, 0]
    rows = torch.zeros((), dtype=torch.int64)
    for size, index in zip(gradient.shape, indices.cpu(), strict=False):
        rows = rows * size + index
    width = gradient.shape[gradient.sparse_dim() :].numel()
    columns = rows[places // width] * width + places % width
    return columns, stored[places].double(), places


class Weights:
    """Vectors are float64 on the CPU: the parameters, then any kernel expansion's coefficients.

    They grow with the support, and an older, shorter one is read as if it ended in zeros.
    """

    def __init__(self, model: nn.Module, prior: Prior) -> None:
        self.named = {name: x for name, x in model.named_parameters() if x.requires_grad}
        kernels = [x for x in model.modules() if isinstance(x, KernelExpansion)]
        if len(kernels) > 1 or not (kernels or self.named):
            raise ValueError("model must have trainable weights, and at most one KernelExpansion")
        self.kernel = kernels[0] if kernels else None
        self.dtype = self._tensors()[0].dtype
        ends = itertools.accumulate((x.numel() for x in self.named.values()), initial=0)
        *self.firsts, self.explicit = ends  # where each parameter begins in a vector
        if isinstance(prior, str) and prior in ("zero", "start"):
            start = _flatten(self._tensors())
            self.mean = start if prior == "start" else torch.zeros_like(start)
        elif isinstance(prior, Mapping):
            for name, x in prior.items():
                if name not in self.named or x.shape != self.named[name].shape:
                    raise ValueError(f"prior[{name!r}] matches no trainable parameter of the model")
            self.mean = _flatten(prior.get(k, torch.zeros_like(x)) for k, x in self.named.items())
        else:
            raise ValueError(f"prior must be 'zero', 'start' or a dict of tensors, not {prior!r}")

    @property
    def size(self) -> int:
        return self.explicit + (0 if self.kernel is None else self.kernel.coefficients.numel())

    def read(self) -> Tensor:
        return _flatten(self._tensors()) - padded(self.mean, self.size)

    @torch.no_grad()
    def load(self, vector: Tensor) -> None:
        tensors = self._tensors()
        whole = padded(vector, self.size) + padded(self.mean, self.size)
        for x, part in zip(tensors, whole.split([x.numel() for x in tensors]), strict=True):
            x.copy_(part.view_as(x))

    @torch.no_grad()
    def load_at(self, vector: Tensor, columns: Tensor | slice) -> None:
        """`load`, for a vector that differs from the model's weights at most in these columns."""
        if isinstance(columns, slice):
            return self.load(vector)
        values = vector[columns] + self.mean[columns]
        for first, x in zip(self.firsts, self.named.values(), strict=True):
            own = ((columns >= first) & (columns < first + x.numel())).nonzero()[:, 0]
            flat = x.flatten()  # a copy, if it is not contiguous
            flat[(columns[own] - first).to(x.device)] = values[own].to(x)
            if flat.data_ptr() != x.data_ptr():
                x.copy_(flat.view_as(x))

    def gradients(self, score: Tensor) -> list[tuple[int, Tensor]]:
        """The first column and the gradient of each parameter that `score` depends on."""
        found = torch.autograd.grad(score, list(self.named.values()), allow_unused=True)
        return [x for x in zip(self.firsts, found, strict=True) if x[1] is not None]

    def touched_features(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """The distinct columns and the values of a score's joint features. Takes no kernel."""
        parts = [(first, *entries(x)) for first, x in self.gradients(score)]
        columns, places = torch.cat([x[0] + x[1] for x in parts]).unique(return_inverse=True)
        values = torch.cat([x[2] for x in parts])
        return columns, values.new_zeros(len(columns)).index_add_(0, places, values)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Puts the weights back afterwards, without the rounding of `read` and `load`."""
        kept = [x.detach().clone() for x in self._tensors()]
        try:
            yield
        finally:
            for x, old in zip(self._tensors(), kept, strict=True):
                x.detach().copy_(old)

    def times_gram(self, vector: Tensor) -> Tensor:
        """Multiplies by the kernel's Gram matrix: `a @ times_gram(b)` is the inner product."""
        if self.kernel is None:
            return vector
        used, rows, coefficients = self._expansion(vector)
        values = self.kernel.kernel.times(self.kernel.support, rows[used], coefficients[used])
        return torch.cat([vector[: self.explicit], values.cpu().flatten()])

    def square(self, vector: Tensor) -> float:
        """The squared norm."""
        total = vector[: self.explicit].square().sum().item()
        if self.kernel is not None:
            used, rows, coefficients = self._expansion(vector)
            values = self.kernel.kernel.times(rows[used], rows[used], coefficients[used])
            total += (values * coefficients[used]).sum().item()
        return total

    def features(self, scores: Iterable[Tensor], distributed: bool = False) -> Tensor:
        """The joint feature vector behind a sum of path scores, which is its gradient.

        `scores` must run the model as it is iterated. If `distributed`, all processes add theirs.
        """
        parameters = list(self.named.values())
        total = torch.zeros(self.explicit, dtype=torch.float64)
        calls: list[tuple[Tensor, Tensor]] = []
        terms: list[tuple[Tensor, Tensor]] = []

        def record(_: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
            if inputs[0].requires_grad:
                raise ValueError("the weights in front of a KernelExpansion must be frozen")
            calls.append((inputs[0], output.requires_grad_()))

        hook = None if self.kernel is None else self.kernel.register_forward_hook(record)
        try:
            with torch.enable_grad():
                for score in scores:
                    wanted = parameters + [output for _, output in calls]
                    gradients = torch.autograd.grad(score, wanted, allow_unused=True)
                    for first, gradient in zip(self.firsts, gradients, strict=False):
                        _accumulate(total[first:], gradient)
                    for (rows, output), counts in zip(
                        calls, gradients[len(parameters) :], strict=True
                    ):
                        counts = torch.zeros_like(output) if counts is None else counts
                        used = counts.any(-1)
                        terms.append((rows[used].cpu(), counts[used].cpu()))
                    calls.clear()
        finally:
            if hook is not None:
                hook.remove()
        if distributed:
            ranks.add_up(total)
        if self.kernel is None:
            return total
        if distributed:
            terms = [term for part in ranks.gather(terms) for term in part]
        coefficients = self.kernel.express(*map(torch.cat, zip(*terms, strict=True)))
        return torch.cat([total, coefficients.cpu().flatten()])

    def _tensors(self) -> list[Tensor]:
        return [*self.named.values(), *([] if self.kernel is None else [self.kernel.coefficients])]

    def _expansion(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which support vectors have a coefficient, all of them, and the coefficients."""
        assert self.kernel is not None
        like = self.kernel.coefficients
        coefficients = padded(vector, self.size)[self.explicit :].view_as(like).to(like.device)
        return coefficients.any(1), self.kernel.support, coefficients


def _accumulate(total: Tensor, gradient: Tensor | None) -> None:
    if gradient is not None and gradient.is_sparse:
        total.index_add_(0, *entries(gradient)[:2])
    elif gradient is not None:
        total[: gradient.numel()] += gradient.flatten().cpu()


def _flatten(tensors: Iterable[Tensor]) -> Tensor:
    parts = [x.detach().flatten() for x in tensors]
    return torch.cat(parts or [torch.zeros(0)]).to("cpu", torch.float64)
