"""The private names of torch that the package uses. No other module may use one.

Torch may drop any of them in any release, so each has a fallback on its public interface. A
fallback gives the same results more slowly, except where its docstring says what is lost.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def _find(module: str, name: str, fallback: Any = None) -> Any:
    """The attribute of a module at a dotted path, or `fallback` if torch has no such thing."""
    try:
        found = importlib.import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError):
        return fallback
    return found


_scan = _find("torch._higher_order_ops.scan", "scan")


def scan(step: Callable[[Any, Any], tuple[Any, Any]], first: Any, items: Any) -> tuple[Any, Any]:
    """A loop that an export keeps as one. Without the name, no such export is possible."""
    if _scan is None:
        raise NotImplementedError("this torch cannot export a loop; try dynamo=False")
    return _scan(step, first, items)


# What is at work around a call: torch.func, forward mode, a tracer.


class _WithoutTransformRules(torch.autograd.Function):
    """Applying it raises within torch.func, which takes no function without `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def _raises(probe: Callable[[], Any]) -> bool:
    try:
        probe()
    except RuntimeError:
        return True
    return False


def _probe_torch_func() -> bool:
    """torch.compile cannot run the probe, so it is told yes, and breaks its graph at a search."""
    return torch.compiler.is_compiling() or _raises(_WithoutTransformRules.apply)


def _probe_forward_mode() -> bool:
    """A dual tensor can be made only in forward mode. For torch.compile, as above."""
    if torch.compiler.is_compiling():
        return True
    return not _raises(lambda: forward_ad.make_dual(torch.empty(0), torch.empty(0)))


_in_torch_func = _find("torch", "_C._are_functorch_transforms_active", _probe_torch_func)
_HAS_FORWARD_LEVEL = _find("torch.autograd.forward_ad", "_current_level") is not None
_is_jit_tracing = _find("torch", "_C._is_tracing", torch.jit.is_tracing)
# Without the count, every call goes through the dispatcher, where a mode would see it.
_count_dispatch_modes = _find("torch", "_C._len_torch_dispatch_stack", lambda: 1)

# Whether torch.func has wrapped a tensor. Without the name, any tensor in a transform counts.
is_transformed: Callable[[Tensor], bool] = _find(
    "torch", "_C._functorch.is_functorch_wrapped_tensor", lambda _: _in_torch_func()
)


def transforming() -> bool:
    """Whether torch.func or forward mode is at work."""
    if _in_torch_func():
        return True
    return forward_ad._current_level >= 0 if _HAS_FORWARD_LEVEL else _probe_forward_mode()


def tracing() -> bool:
    """Whether a dispatch mode, such as that of fake tensors, or torch.jit.trace is at work."""
    return _count_dispatch_modes() > 0 or _is_jit_tracing()


_outside_torch_func = _find("torch", "_C._DisableFuncTorch")


def to_list(x: Tensor) -> list[Any]:
    """The flattened values of a tensor that no transform has wrapped."""
    if not _in_torch_func():
        return x.tolist() if x.dim() == 1 else x.flatten().tolist()
    # Within a transform, `tolist` fails on torch 2.9.
    if _outside_torch_func is None:
        return [value.item() for value in x.flatten()]
    with _outside_torch_func():
        return x.flatten().tolist()


# Autograd.

# Whether the backward pass now running retains the graph. If that is unknown, it may.
retains_graph: Callable[[], bool] = _find(
    "torch", "_C._autograd._get_current_graph_task_keep_graph", lambda: True
)
_set_forward_mode = _find("torch.autograd.forward_ad", "_set_fwd_grad_enabled")


@contextlib.contextmanager
def forward_mode_enabled() -> Iterator[None]:
    """Turns forward mode on again within a `jvp` rule, where torch has turned it off."""
    if _set_forward_mode is not None:
        with _set_forward_mode(True):
            yield
    else:  # leaving inference mode turns on both kinds of autograd
        backward_mode = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(backward_mode):
            yield


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without its look for transforms, for a caller that has ruled them out."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


# The older vmap, behind `autograd.grad(is_grads_batched=True)` and `jacobian(vectorize=True)`.


def _probe_legacy_batch(x: Tensor) -> bool:
    """Such a tensor has no storage, and nor has one of torch.func."""
    return not _in_torch_func() and x.layout == torch.strided and _raises(x.untyped_storage)


_is_legacy_batch = _find("torch", "_C._functorch.is_legacy_batchedtensor", _probe_legacy_batch)
_leave_legacy_vmap = _find("torch", "_C._vmapmode_decrement_nesting")
_enter_legacy_vmap = _find("torch", "_C._vmapmode_increment_nesting")
_remove_batch_dim = _find("torch", "_remove_batch_dim")
_add_batch_dim = _find("torch", "_add_batch_dim")


def is_legacy_batch(x: Tensor) -> bool:
    """Whether the older vmap has batched a tensor."""
    return not torch.compiler.is_compiling() and _is_legacy_batch(x)


def outside_legacy_vmap(
    function: Callable[[list[Tensor]], Sequence[Tensor]], tensors: Sequence[Tensor]
) -> list[Tensor]:
    """Calls `function` with each batched tensor's batch as a first axis, and batches its results.

    Nothing public can do that, so without the names this raises, and says what to use instead.
    """
    if None in (_leave_legacy_vmap, _enter_legacy_vmap, _remove_batch_dim, _add_batch_dim):
        raise NotImplementedError(
            f"under torch {torch.__version__}, ssvm_torch cannot take is_grads_batched=True or "
            "vectorize=True; use torch.func.jacrev or torch.func.vmap"
        )
    level = _leave_legacy_vmap() + 1
    try:
        plain = [_remove_batch_dim(x, level, 1, 0) if is_legacy_batch(x) else x for x in tensors]
        outputs = function(plain)
    finally:
        _enter_legacy_vmap()
    return [_add_batch_dim(x, 0, level) for x in outputs]


# Tensors and modules.

_HAS_VERSION = _find("torch", "Tensor._version") is not None
_make_subclass = _find("torch", "Tensor._make_subclass")
_stored_indices = _find("torch", "Tensor._indices")
_stored_values = _find("torch", "Tensor._values")


def version(x: Tensor) -> object:
    """A value that changes when the tensor is written to. Without the name, it always changes."""
    return x._version if _HAS_VERSION else object()


def make_subclass(kind: type, data: Tensor, requires_grad: bool = False) -> Any:
    """A leaf tensor of a subclass, which shares the memory of `data`."""
    if _make_subclass is not None:
        return _make_subclass(kind, data, requires_grad)
    return data.detach().as_subclass(kind).requires_grad_(requires_grad)


def sparse_entries(x: Tensor) -> tuple[Tensor, Tensor]:
    """A sparse tensor's indices and values as it stores them. Without the names, coalesced."""
    if _stored_indices is None or _stored_values is None:
        x = x.coalesce()
        return x.indices(), x.values()
    return _stored_indices(x), _stored_values(x)


def replace_parameter(module: nn.Module, name: str, parameter: nn.Parameter) -> None:
    """Sets a parameter past `register_parameter`, which a loader may have patched.

    Without the name, that loader sees it.
    """
    if hasattr(module, "_parameters"):
        module._parameters[name] = parameter
    else:
        module.register_parameter(name, parameter)


def module_bookkeeping() -> set[str]:
    """The attributes of every module that hold neither its tensors nor its children.

    Without the names of those that do, no attribute can be ruled out.
    """
    attributes = set(vars(nn.Module()))
    contents = {"_parameters", "_buffers", "_modules"}
    return attributes - contents if contents <= attributes else set()


def uncompiled(network: Any) -> Any:
    """The module that torch.compile has wrapped. Otherwise, or without the name, `network`."""
    return getattr(network, "_orig_mod", network)


# Containers of tensors.

_register_pytree_node = _find("torch.utils._pytree", "register_pytree_node")
_attribute_key = _find("torch.utils._pytree", "GetAttrKey")
_collate = _find("torch.utils.data._utils.collate", "collate")
_collate_functions = _find("torch.utils.data._utils.collate", "default_collate_fn_map")


def register_pytree(
    kind: type,
    name: str,
    flatten: Callable[[Any], tuple[dict[str, Any], Any]],
    unflatten: Callable[[Iterable[Any], Any], Any],
) -> None:
    """Lets torch.func and torch.export look into a class. Without the names, they refuse it.

    `flatten` gives the leaves by their attributes' names, and whatever else `unflatten` needs.
    """
    if _register_pytree_node is None or _attribute_key is None:
        return

    def without_keys(x: Any) -> tuple[list[Any], Any]:
        leaves, rest = flatten(x)
        return list(leaves.values()), rest

    def with_keys(x: Any) -> tuple[list[Any], Any]:
        leaves, rest = flatten(x)
        return [(_attribute_key(key), leaf) for key, leaf in leaves.items()], rest

    _register_pytree_node(
        kind, without_keys, unflatten, serialized_type_name=name, flatten_with_keys_fn=with_keys
    )


def register_collation(kind: type, stack: Callable[..., Any]) -> None:
    """Teaches a DataLoader's default collation a class. Without the name, it needs `collate_fn`."""
    if _collate_functions is not None:
        _collate_functions[kind] = stack


def collate(values: list[Any], functions: Any) -> Any:
    """Collates by the `collate_fn_map` that `stack` was given. Without the name, by the default."""
    if _collate is None:
        return torch.utils.data.default_collate(values)
    return _collate(values, collate_fn_map=functions)


# The processor.

_has_avx512_bfloat16 = _find("torch.cpu", "_is_avx512_bf16_supported", bool)


def cpu_has_bfloat16() -> bool:
    """The fallback says no, so networks run in float32."""
    return _has_avx512_bfloat16()
