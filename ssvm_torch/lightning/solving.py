"""The module for the solvers that take their own steps."""

import logging
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from ssvm_torch import ranks
from ssvm_torch.criteria.losses import hinge_loss
from ssvm_torch.lightning.evaluation import SpaceModule
from ssvm_torch.lightning.gradient import has_scaler, with_margin
from ssvm_torch.solvers import OneSlack, Problem
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.solvers.weights import Prior
from ssvm_torch.spaces.checks import check_amount
from ssvm_torch.spaces.costs import Cost

log = logging.getLogger(__name__)


class SolverModule(SpaceModule):
    """Trains a linear model by cutting planes or an online learner, under a plain `Trainer`.

    The scores must be linear in the weights that are trained. The solver reads the examples of the
    training `DataLoader` in its own order, so the dataset must give the same example each time.
    Training stops when the solver is done. The module logs the solver's report, such as
    `train/primal` and `train/gap`, and otherwise behaves as a `StructuredModule` on `hinge_loss`.

    Args:
        scorer: Any module from inputs [B, T, ...] to scores [B, T, C]. It gets `lengths` too if
            it has an argument for them.
        layer: Any module with `space(scores, lengths)`, such as `ChainLayer` or `SemiMarkovLayer`.
        solver: A function from a `Problem` to a solver, such as `partial(NSlack, C=0.1)`. By
            default, `OneSlack`, which is also the one that runs on several processes.
        margin: By how much, for each unit of cost, the reference should beat a wrong path.
        cost: None counts the wrong frames. Otherwise a confusion matrix [C, C], an `OverlapCost`
            or a `BoundaryCost`.
        prior: What the weights are pulled towards: "zero", "start" for their present values, or
            tensors by parameter name.
        steps_per_epoch: The solver's steps between two validations. Each is about one pass.

    Attributes:
        solver: The solver itself, once training has begun.

    Example:
        >>> import torch
        >>> from pytorch_lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.lightning import SolverModule, collate
        >>> from ssvm_torch.scorers import Linear
        >>> inputs, labels = torch.eye(3), torch.tensor([2, 0, 1])
        >>> module = SolverModule(Linear(3, 3), ssvm.ChainLayer(3), steps_per_epoch=10)
        >>> loader = DataLoader([(inputs, labels)], collate_fn=collate)
        >>> Trainer(max_epochs=5, barebones=True).fit(module, loader)
        >>> module(inputs[None]).viterbi().labels
        tensor([[2, 0, 1]])
    """

    def __init__(
        self,
        scorer: Any,
        layer: Any,
        solver: Callable[[Problem], Solver] = OneSlack,
        margin: float = 1.0,
        cost: Cost = None,
        prior: Prior = "zero",
        steps_per_epoch: int = 1,
    ) -> None:
        super().__init__(scorer, layer, with_margin(hinge_loss, margin, cost))
        if not callable(solver):
            raise TypeError(
                "solver must be a function from a Problem to a solver, such as "
                f"functools.partial(OneSlack, C=0.1), not {type(solver).__name__}"
            )
        self.make_solver = solver
        self.margin = margin
        self.cost = cost
        self.prior = prior
        self.steps_per_epoch = check_amount("steps_per_epoch", steps_per_epoch, whole=True)
        self.hparams.update(margin=float(margin), steps_per_epoch=steps_per_epoch)
        self.automatic_optimization = False
        self.seconds = 0.0
        self.solver: Any = None
        self._resumed: dict[str, Any] | None = None

    def on_train_start(self) -> None:
        self.solver = self._solver_for(self.trainer.train_dataloader)
        if self._resumed is not None:
            self.solver.load_state_dict(self._resumed)
            self._resumed = None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        for _ in range(self._steps_at(batch_idx)):
            began = time.perf_counter()
            with torch.autocast(self.device.type, enabled=False):
                self.solver.step()
            self.seconds += time.perf_counter() - began
            if has_scaler(self):  # which refuses a step without gradients
                self.manual_backward(self._counter.sum())
            self.optimizers().step()  # type: ignore[union-attr]
            report = self._report(batch)
            self.log_dict(report, prog_bar=True, logger=False, batch_size=1)
            for logger in self.loggers:
                logger.log_metrics(report, self.global_step)
            if self.solver.done:
                self.trainer.should_stop = True
                return

    def configure_optimizers(self) -> Any:
        """A dummy optimiser, since Lightning's step count is that of its optimisers."""
        self._counter = torch.zeros(1, device=self.device, requires_grad=True)
        return torch.optim.SGD([self._counter])

    def on_train_end(self) -> None:
        log.info("Solving took %.1f s, and %d steps in all", self.seconds, self.solver.steps)
        if shortfall := self.solver._shortfall():
            log.warning("trainer.max_epochs was too few: %s", shortfall)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.solver is not None:
            checkpoint["solver"] = self.solver.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Only a fit that resumes needs the solver's state."""
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._resumed = checkpoint.get("solver")

    def _steps_at(self, batch_idx: int) -> int:
        """A solver's step reads every example, so all of an epoch's run at its first batch."""
        return 0 if batch_idx else self.steps_per_epoch

    def _results(self) -> dict[str, float]:
        return {f"train/{name}": x for name, x in self.solver.report().items()}

    @torch.no_grad()
    def _report(self, batch: Any) -> dict[str, float]:
        loss = self._criterion_losses(*self.space_and_reference(batch)).mean()
        return {"train/loss": loss.item()} | self._results()

    def _solver_for(self, loader: Any) -> Solver:
        batched = isinstance(loader, DataLoader) and loader.batch_sampler is not None
        if not batched or isinstance(loader.dataset, IterableDataset):
            raise TypeError(
                "SolverModule takes examples by their index, so it needs one DataLoader that "
                "makes batches from a dataset with __getitem__"
            )
        if any(x.requires_grad and x.element_size() < 4 for x in self.parameters()):
            raise ValueError("SolverModule needs weights in float32 or float64; change precision")
        groups = [list(loader.sampler)] if loader.batch_size else list(loader.batch_sampler)
        indices = sorted({int(i) for own in ranks.gather(groups) for group in own for i in group})
        size = loader.batch_size or max(map(len, groups), default=1)

        def score(places: list[int]) -> tuple:
            batch = loader.collate_fn([loader.dataset[indices[i]] for i in places])
            batch = self.trainer.precision_plugin.convert_input(batch)
            return self.space_and_reference(self.trainer.strategy.batch_to_device(batch))

        places = range(len(indices))
        problem = Problem(
            nn.ModuleDict(dict(self.named_children())),
            score,
            len(indices),
            batches=[places[i : i + size] for i in places[::size]],
            margin=self.margin,
            cost=self.cost.to(self.device) if isinstance(self.cost, torch.Tensor) else self.cost,
            prior=self.prior,
            distributed=True,
            names=[f"example {i}" for i in indices],
        )
        return self.make_solver(problem)
