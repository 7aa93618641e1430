"""Registers an operator, and gives it one set of derivatives under every kind of autograd.

An operator takes `(layout, scores, structure, margin, ...)`, where an argument is a tensor, a list
of tensors or a constant, and gives a list of tensors. A call takes one of three routes:

    torch.compile, tensor subclasses   the registered operator
    torch.func, forward mode           `_Transformed`, which has rules for jvp and vmap
    anything else                      `_Direct`, since the dispatcher and those rules would cost
                                       more than a whole search of a small batch
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ssvm_torch import torch_private
from ssvm_torch.ops import batching
from ssvm_torch.ops.arguments import Shape, flatten, unflatten
from ssvm_torch.ops.calls import run_kernel

PROBLEM = "str layout, Tensor[] scores, Tensor[] structure, float margin"
PLAIN = {Tensor, torch.nn.Parameter}
_library = torch.library.Library("ssvm", "DEF")


class Rules:
    """An operator's derivatives. They are written with operators, and so have derivatives too."""

    def keep(self, arguments: Sequence[Any], outputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """What the other two need of the outputs. A caller may change the rest in place."""
        return ()

    def backward(
        self, arguments: Sequence[Any], kept: Sequence[Tensor], incoming: Any, needed: Any
    ) -> dict[int, Any]:
        """The gradients, by the place of their argument. `needed` is shaped as `arguments`."""
        raise NotImplementedError

    def tangents(
        self, arguments: Sequence[Any], kept: Sequence[Tensor], given: Any
    ) -> Sequence[Tensor | None]:
        """The outputs' tangents, from the inputs' own, which are shaped as `arguments`."""
        raise NotImplementedError


def no_kernel(*_: Any) -> None:
    pass


class Operator:
    """Registers `function(run, ...)`, which allocates its outputs and has `run` fill them.

    With `no_kernel` for `run`, the same function is the operator's fake kernel.
    """

    rules: Rules

    def __init__(self, schema: str, function: Callable[..., list[Tensor]]) -> None:
        name, _, parameters = schema.partition(")")[0].partition("(")
        self.implementation = functools.partial(function, run_kernel)
        _library.define(schema, tags=[torch.Tag.pt2_compliant_tag])
        _library.impl(name, self.implementation, "CompositeExplicitAutograd")
        torch.library.register_fake(
            f"ssvm::{name}", lambda *args: function(no_kernel, *args), lib=_library
        )
        self.registered = getattr(torch.ops.ssvm, name).default
        # These three are for help().
        self.__doc__ = function.__doc__
        self.__name__ = name
        names = [typed.split()[-1] for typed in parameters.split(",")]
        kind = inspect.Parameter.POSITIONAL_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(x, kind) for x in names])
        self.vmap: Callable[..., list[Tensor]] = functools.partial(batching.folded, self)

    def differentiate(self, rules: Rules) -> None:
        self.rules = rules

        def save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
            shape, tensors = flatten(inputs)
            _save(ctx, self, shape, inputs, tensors, output)

        def backward(ctx: Any, incoming: Sequence[Tensor | None]) -> tuple[Any, ...]:
            arguments, kept = _restore(ctx, ctx.saved_tensors)
            found = rules.backward(arguments, kept, incoming, ctx.needs_input_grad)
            return tuple(
                found.get(i, [None] * len(x) if isinstance(x, list) else None)
                for i, x in enumerate(arguments)
            )

        torch.library.register_autograd(self.registered, backward, setup_context=save)

    def __call__(self, *arguments: Any) -> Sequence[Tensor]:
        if torch_private.transforming():
            return _transformed(self, arguments)
        if torch.compiler.is_compiling() or _needs_dispatcher(arguments[1]):
            if is_exporting_onnx():
                raise NotImplementedError(
                    f"ssvm::{self.__name__} has no form in ONNX. Of the searches, only "
                    "ChainLayer.decode and CRF.decode can be exported"
                )
            return self.registered(*arguments)
        if torch.is_grad_enabled():
            shape, tensors = flatten(arguments)
            if any(x.requires_grad for x in tensors):
                return _Direct.apply((self, shape, arguments), *tensors)
        return self.implementation(*arguments)


def define(schema: str) -> Callable[[Any], Operator]:
    return functools.partial(Operator, schema)


def is_exporting_onnx() -> bool:
    """Says no quickly, without importing torch.onnx."""
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def is_observed(scores: Iterable[Tensor]) -> bool:
    """Whether a tracer or a tensor subclass has to see the call."""
    return not PLAIN.issuperset(map(type, scores)) or torch_private.tracing()


def _needs_dispatcher(scores: Sequence[Tensor]) -> bool:
    return scores[0].is_meta or is_observed(scores)


def _save(
    ctx: Any, operator: Operator, shape: Shape, arguments: Any, tensors: Any, outputs: Any
) -> list[Tensor]:
    ctx.operator = operator
    ctx.shape = shape
    ctx.count = len(tensors)
    saved = [*tensors, *operator.rules.keep(arguments, outputs)]
    ctx.save_for_backward(*saved)
    ctx.set_materialize_grads(False)
    return saved


def _restore(ctx: Any, saved: Sequence[Tensor]) -> tuple[list[Any], Sequence[Tensor]]:
    return unflatten(ctx.shape, saved), saved[ctx.count :]


def _backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
    needed = unflatten(ctx.shape, ctx.needs_input_grad[1:])
    found = ctx.operator.rules.backward(*_restore(ctx, ctx.saved_tensors), incoming, needed)
    gradients: list[Tensor | None] = [None] * ctx.count
    for i, x in found.items():
        gradients[ctx.shape.places[i]] = x
    return None, *gradients


class _Direct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[Operator, Shape, Any], *tensors: Tensor) -> Any:
        outputs = call[0].implementation(*call[2])
        _save(ctx, *call, tensors, outputs)
        return tuple(outputs)

    backward = staticmethod(_backward)


class _Call:
    """Not a tuple, which torch.func would look into."""

    def __init__(self, operator: Operator, shape: Shape) -> None:
        self.operator = operator
        self.shape = shape


def _transformed(operator: Operator, arguments: Sequence[Any]) -> Sequence[Tensor]:
    if torch.compiler.is_compiling():  # the registered operator would drop a tangent in silence
        return torch.compiler.disable(_apply_transformed)(operator, arguments)
    return _apply_transformed(operator, arguments)


def _apply_transformed(operator: Operator, arguments: Sequence[Any]) -> Sequence[Tensor]:
    shape, tensors = flatten(arguments)
    return _Transformed.apply(_Call(operator, shape), *tensors)


class _Transformed(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> Any:
        operator = call.operator
        arguments = unflatten(call.shape, tensors)
        run = operator.registered if _needs_dispatcher(tensors) else operator.implementation
        return tuple(run(*arguments))

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        call, *tensors = inputs
        arguments = unflatten(call.shape, tensors)
        ctx.save_for_forward(*_save(ctx, call.operator, call.shape, arguments, tensors, output))
        ctx.outputs = [(x.shape, x.dtype, x.device) for x in output]

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        # Torch turns forward mode off here, which would hide this rule from an outer jvp.
        with torch_private.forward_mode_enabled():
            saved = [forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
            given = unflatten(ctx.shape, tangents)
            found = list(ctx.operator.rules.tangents(*_restore(ctx, saved), given))
            found += [None] * (len(ctx.outputs) - len(found))
            for i, (shape, dtype, device) in enumerate(ctx.outputs):
                if dtype.is_floating_point:
                    x = found[i]
                    found[i] = (
                        torch.zeros(shape, dtype=dtype, device=device) if x is None else x.to(dtype)
                    )
        return tuple(found)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], call: _Call, *tensors: Tensor) -> Any:
        arguments = unflatten(call.shape, tensors)
        axes = unflatten(call.shape, axes[1:])
        outputs = call.operator.vmap(info.batch_size, axes, arguments)
        return tuple(outputs), (0,) * len(outputs)
