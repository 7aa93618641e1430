"""A model's trainable weights as one vector, measured from the prior's mean."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch import ranks
from ssvm_torch.scorers import KernelExpansion

Prior = str | Mapping[str, Tensor]


def padded(vector: Tensor, size: int) -> Tensor:
    return (
        nn.functional.pad(vector, (0, size - vector.shape[-1]))
        if vector.shape[-1] < size
        else vector
    )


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
        self.explicit = sum(x.numel() for x in self.named.values())
        if isinstance(prior, str) and prior in ("zero", "start"):
            self.mean = _flatten(self._tensors()) * (prior == "start")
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
        tensors, whole = self._tensors(), padded(vector, self.size) + padded(self.mean, self.size)
        for x, part in zip(tensors, whole.split([x.numel() for x in tensors]), strict=True):
            x.copy_(part.view_as(x))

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
        parameters, total = (
            list(self.named.values()),
            torch.zeros(self.explicit, dtype=torch.float64),
        )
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
                    gradients = torch.autograd.grad(score, wanted, materialize_grads=True)
                    total += _flatten(gradients[: len(parameters)])
                    for (rows, _), counts in zip(calls, gradients[len(parameters) :], strict=True):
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


def _flatten(tensors: Iterable[Tensor]) -> Tensor:
    parts = [x.detach().flatten() for x in tensors]
    return torch.cat(parts or [torch.zeros(0)]).to("cpu", torch.float64)
