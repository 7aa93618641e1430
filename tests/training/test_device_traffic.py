"""A training step between logs neither reads from its device nor copies to it.

The meta device stands for a GPU. Its tensors have no values, so a read raises, and so does a search
that falls back on the CPU.
"""

import emulation
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ssvm_torch as ssvm
from ssvm_torch.devices import resident
from ssvm_torch.training.run import fit

META = torch.device("meta")


class Arrivals(TorchDispatchMode):
    """Lists the calls in which a tensor of the CPU, other than one number, reaches the device."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        made = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        from_python = function is torch.ops.aten.lift_fresh.default
        if any(x.is_meta for x in made) and any(
            x.dim() and (x.is_cpu or from_python) for x in given
        ):
            self.calls.append(str(function))
        return result


class Measured(BaseException):
    pass


def measure_steps(module, data, emulator):
    """What arrives in the steps after the first, which brings the constants; and the kernels."""
    batches = [
        x.to(META) for x, _ in zip(fit._training_loader(module, data), range(3), strict=False)
    ]
    module.on_train_start()
    module.to(META).train()
    if not module.automatic_optimization:
        module._estimator.sums = module._estimator.sums.to(META)
        module.optimizers = module.configure_optimizers
    module.trained = {k: x for k, x in module.model.named_parameters() if x.requires_grad}
    module.prior = [x.to(META) for x in module.prior]
    with emulation.emulating(emulator, device="meta") as kernels:
        for batch in [batches[0], *batches]:
            with Arrivals() as arrivals:
                loss = module.training_step(batch, 1)
                if module.automatic_optimization:
                    loss.backward()
            yield arrivals.calls, kernels


@pytest.mark.parametrize(
    "settings",
    [
        "experiment=tdnn",
        "experiment=tdnn criterion=hinge",
        "experiment=segmental",
        "experiment=sha_saul",
        "experiment=words_margin rivals.graph=phones",
        "experiment=words_margin rivals.graph=phones criterion=hinge",
        "experiment=words_margin rivals.graph=words",
        "experiment=words_gmm_margin rivals.graph=phones baum_welch.use=false",
        "experiment=words_gmm_margin rivals.graph=phones baum_welch.use=true",
    ],
)
def test_a_step_copies_nothing(settings, train, lexicon, emulator, monkeypatch):
    steps = []

    def measure(self, module, data):
        steps.extend(measure_steps(module, data, emulator))
        raise Measured

    monkeypatch.setattr(fit.Fit, "__call__", measure)
    words = [f"data.lexicon={lexicon}", "em.flat_start_iterations=2"] * ("words" in settings)
    with pytest.raises(Measured):
        train(*settings.split(), *words, "em.iterations=1", "frame_loss.epochs=0")
    assert len(steps) > 2
    assert [calls for calls, _ in steps[1:]] == [[]] * len(steps[1:])
    assert steps[-1][1].launches >= 2 * len(steps)


def test_arrivals_sees_each_kind_of_copy():
    x = torch.ones(2, 2, device=META)
    for copy in (lambda: torch.ones(2).to(META), lambda: x[torch.tensor([0, 1])]):
        with Arrivals() as arrivals:
            copy()
        assert arrivals.calls


def test_an_overlap_cost_copies_nothing(emulator):
    space = ssvm.SemiMarkov(torch.zeros(1, 4, 3, 2, device=META), torch.zeros(2, 2, device=META))
    labels = torch.zeros(1, 4, dtype=torch.int64, device=META)
    with emulation.emulating(emulator, device="meta") as kernels, Arrivals() as arrivals:
        ssvm.hinge_loss(space, labels, cost=ssvm.OverlapCost([0]))
    assert kernels.launches == 2
    assert arrivals.calls == []


def test_a_constant_is_copied_again_only_once_it_has_changed():
    x = torch.zeros(3)
    with torch.inference_mode():
        first = resident(x, META)
    assert resident(x, META) is first
    assert not first.is_inference()
    x += 1
    assert resident(x, META) is not first
    assert resident(x, x.device) is x
