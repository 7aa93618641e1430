"""Each private name of torch is taken away in turn, and what needs it is checked again."""

import ast
import contextlib
import dataclasses
import importlib
import re
import types
import warnings
from pathlib import Path

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad, functional
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import default_collate

import ssvm_torch as ssvm
from ssvm_torch import devices, torch_private
from ssvm_torch.features.calling import with_lengths
from ssvm_torch.solvers.weights import entries
from ssvm_torch.spaces import references

PACKAGE = Path(ssvm.__file__).parent
SOURCE = Path(torch_private.__file__).read_text()
LOOKED_UP = re.findall(r'_find\(\s*"([\w.]+)",\s*"([\w.]+)"', SOURCE)


class Lacking:
    """A view of a module or a class that lacks one dotted name."""

    def __init__(self, whole, path):
        self.whole, self.path = whole, path

    def __getattr__(self, name):
        first, _, rest = self.path.partition(".")
        if name != first:
            return getattr(self.whole, name)
        if not rest:
            raise AttributeError(name)
        return Lacking(getattr(self.whole, name), rest)


@contextlib.contextmanager
def without(module, name):
    """Loads our module as if torch lacked the name. Torch needs it, and so keeps it."""
    real = importlib.import_module
    with pytest.MonkeyPatch.context() as patch:
        view = Lacking(real(module), name)
        patch.setattr(importlib, "import_module", lambda x: view if x == module else real(x))
        importlib.reload(torch_private)
    try:
        yield
    finally:
        importlib.reload(torch_private)


def log_z(x):
    return ssvm.Chain(x.view(1, 2, 2), torch.eye(2), torch.tensor([2])).log_partition().sum()


def listed(x):
    return (x[:2, None] + x[2:] + torch.eye(2)).flatten().logsumexp(0)


def check_derivatives():
    def forward_mode(f):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.cos()))).tangent

    x = torch.randn(4)
    for way in (
        lambda f: functional.jacobian(f, x),
        lambda f: func.vmap(func.grad(f))(torch.stack([x, -x])),
        lambda f: func.jacfwd(func.jacfwd(f))(x),
        forward_mode,
    ):
        assert_close(way(log_z), way(listed))


def check_lengths_under_transforms():
    def of_length(x, length):
        return ssvm.Chain(x, torch.eye(2), length).log_partition().sum()

    x, lengths = torch.randn(1, 2, 2), torch.tensor([[1], [2]])
    mapped = func.vmap(of_length, (None, 0))(x, lengths)
    assert_close(mapped, torch.stack([of_length(x, n) for n in lengths]))
    assert_close(func.grad(of_length)(x, lengths[0])[0, 0], x[0, 0].softmax(0))
    too_long = torch.tensor([3])
    with pytest.raises(ValueError, match="lengths holds 3"):
        func.grad(lambda y: of_length(y, too_long))(x)


def check_dispatch_mode():
    seen = []

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, operator, kinds, args=(), kwargs=None):
            seen.append(operator)
            return operator(*args, **(kwargs or {}))

    x = torch.randn(4)
    with Watching():
        assert_close(log_z(x), listed(x))
    assert torch.ops.ssvm.log_sum.default in seen


def check_jit_trace():
    seen = []

    def note(x):
        seen.append(torch_private.tracing())
        return x + 1

    with warnings.catch_warnings(action="ignore"):  # it is deprecated
        torch.jit.trace(note, torch.zeros(1), check_trace=False)
    assert seen == [True] and not torch_private.tracing()


def check_resident_copies():
    x, meta = torch.zeros(2), torch.device("meta")
    first = devices.resident(x, meta)
    assert devices.resident(x.add_(1), meta) is not first


def check_retained_graph():
    x = torch.randn(1, 2, 2, requires_grad=True)
    loss = ssvm.cml_loss(ssvm.Chain(x, torch.zeros(2, 2)), torch.tensor([[0, 1]]))
    torch.autograd.grad(loss, x, retain_graph=True)[0].zero_()
    assert_close(torch.autograd.grad(loss, x)[0], x.softmax(2) - torch.eye(2))


def check_vectorised_hessian():
    x = torch.randn(4)
    assert_close(*(functional.hessian(f, x, vectorize=True) for f in (log_z, listed)))


def check_vectorising_is_refused():
    with pytest.raises(NotImplementedError, match="use torch.func.jacrev"):
        check_vectorised_hessian()
    check_derivatives()


def check_meta_device():
    with torch.device("meta"):
        layer = ssvm.ChainLayer(2, allowed=[[True, False], [True, True]])
    assert layer.transitions.is_leaf and layer.transitions.requires_grad
    assert torch.empty_like(layer.transitions, device="cpu").tolist() == [[0, 0], [0, 0]]
    assert layer.to_empty(device="cpu").allowed.tolist() == [[True, False], [True, True]]


def check_sparse_entries():
    x = torch.sparse_coo_tensor([[2, 0, 2]], torch.ones(3, 2), (3, 2), check_invariants=True)
    columns, values, _ = entries(x)
    assert torch.zeros(6).index_add(0, columns, values.float()).tolist() == [1, 1, 0, 0, 2, 2]


def new_container():
    kind = dataclasses.make_dataclass("Box", ["labels"])
    references._register(kind)
    return kind(torch.zeros(2))


def check_container_is_no_pytree():
    box = new_container()
    with pytest.raises(ValueError, match="non-Tensor"):
        func.vmap(lambda x: x.labels)(box)
    assert default_collate([box, box]).labels.shape == (2, 2)


def check_container_is_not_collated():
    box = new_container()
    with pytest.raises(TypeError, match="default_collate"):
        default_collate([box, box])
    assert func.vmap(lambda x: x.labels)(box).shape == (2,)


def check_collation():
    text = ssvm.Transcript(torch.tensor([1, 2]))
    assert default_collate([text, text]).labels.tolist() == [[1, 2], [1, 2]]


def check_float32_is_chosen():
    assert not devices.has_bfloat16(torch.device("cpu"))


def check_exporting_a_loop_is_refused():
    with pytest.raises(NotImplementedError, match="try dynamo=False"):
        torch_private.scan(lambda a, b: (a + b, b), torch.zeros(()), torch.ones(3))


CHECKS = {
    "scan": check_exporting_a_loop_is_refused,
    "_is_avx512_bf16_supported": check_float32_is_chosen,
    "_C._are_functorch_transforms_active": check_derivatives,
    "_C._is_tracing": check_jit_trace,
    "_C._len_torch_dispatch_stack": check_dispatch_mode,
    "_C._functorch.is_functorch_wrapped_tensor": check_lengths_under_transforms,
    "_C._DisableFuncTorch": check_lengths_under_transforms,
    "_C._autograd._get_current_graph_task_keep_graph": check_retained_graph,
    "_set_fwd_grad_enabled": check_derivatives,
    "_C._functorch.is_legacy_batchedtensor": check_vectorised_hessian,
    "_C._vmapmode_decrement_nesting": check_vectorising_is_refused,
    "_C._vmapmode_increment_nesting": check_vectorising_is_refused,
    "_remove_batch_dim": check_vectorising_is_refused,
    "_add_batch_dim": check_vectorising_is_refused,
    "Tensor._make_subclass": check_meta_device,
    "Tensor._indices": check_sparse_entries,
    "Tensor._values": check_sparse_entries,
    "register_pytree_node": check_container_is_no_pytree,
    "GetAttrKey": check_container_is_no_pytree,
    "collate": check_collation,
    "default_collate_fn_map": check_container_is_not_collated,
    "_current_level": check_derivatives,
    "Tensor._version": check_resident_copies,
}


@pytest.mark.parametrize(("module", "name"), LOOKED_UP)
def test_the_fallback_for_a_name_that_is_gone(module, name):
    with without(module, name):
        CHECKS[name]()


def test_every_check_has_its_name():
    assert {name for _, name in LOOKED_UP} == set(CHECKS)


def test_a_module_that_is_gone_gives_the_fallback():
    assert torch_private._find("torch._no_such_module", "name", 7) == 7


@pytest.mark.filterwarnings("ignore:Dynamo detected")
def test_compiling_gives_the_right_tangent_without_the_test_for_transforms():
    x = torch.randn(4)
    with without("torch", "_C._are_functorch_transforms_active"):
        compiled = torch.compile(lambda y: func.jvp(log_z, (y,), (y,))[1], backend="aot_eager")
        assert_close(compiled(x), func.jvp(listed, (x,), (x,))[1])


def test_a_function_whose_base_has_no_apply_gives_its_own(monkeypatch):
    class Function:
        apply = staticmethod(abs)

    monkeypatch.setattr(torch.autograd, "Function", Function)
    assert torch_private.bare_apply(Function) is abs


def test_a_module_without_a_table_of_parameters_registers_one():
    registered, parameter = {}, nn.Parameter(torch.zeros(1))
    module = types.SimpleNamespace(register_parameter=registered.__setitem__)
    torch_private.replace_parameter(module, "start", parameter)
    assert registered["start"] is parameter


def test_a_module_whose_tables_have_other_names_has_no_attribute_ruled_out(monkeypatch):
    assert "training" in torch_private.module_bookkeeping()
    monkeypatch.setattr(nn, "Module", lambda: types.SimpleNamespace(training=True, _weights={}))
    assert torch_private.module_bookkeeping() == set()


def test_a_compiled_module_that_hides_its_original_is_read_as_it_stands():
    class Wrapper(nn.Module):
        def forward(self, *inputs):
            return len(inputs)

    assert with_lengths(Wrapper(), torch.zeros(1), torch.ones(1)) == 2


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


MEMBERS = {*filter(is_private, dir(torch.Tensor) + dir(nn.Module())), "_orig_mod", "_schema"}


def private_uses(tree, defined):
    """Private names that are reached through an import of torch, or that only torch defines."""
    members = MEMBERS - defined
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
                if path.split(".")[0] == "torch":
                    imported.add(alias.asname or alias.name.split(".")[0])
                    yield from filter(is_private, path.split("."))
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            if node.attr in members or ast.unparse(node).split(".")[0] in imported:
                yield node.attr
        elif isinstance(node, ast.Constant) and node.value in members:
            yield node.value


def own_names(tree):
    """Those of its methods and attributes, such as a hook of nn.Module that a class overrides."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def test_no_other_module_uses_a_private_name_of_torch():
    found = {}
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        if names := set(private_uses(tree, set(own_names(tree)))):
            found[path.relative_to(PACKAGE).as_posix()] = names
    assert found.pop("torch_private.py") >= {"_version", "_parameters", "_orig_mod"}
    assert not found


@pytest.mark.parametrize(
    "line",
    ["import torch; torch._C.f()", "from torch.utils import _pytree", "x._version", "m._buffers"],
)
def test_that_search_finds_each_kind_of_use(line):
    assert list(private_uses(ast.parse(line), set()))
