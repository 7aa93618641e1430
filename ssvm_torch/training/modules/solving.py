"""The Lightning module for the solvers that take their own steps."""

import functools
from collections.abc import Callable
from typing import Any

from hydra.utils import instantiate
from torch import Tensor

from ssvm_torch import lightning
from ssvm_torch.criteria.losses import hinge_loss
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.second_pass import SecondPass
from ssvm_torch.solvers import Lbfgs, Problem, Semidefinite
from ssvm_torch.solvers.n_slack import BlockSolver
from ssvm_torch.solvers.online import OnlineSolver
from ssvm_torch.solvers.problem import Scored
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.spaces import Path
from ssvm_torch.spaces.edits import edit_distance
from ssvm_torch.training.data.examples import Buckets, Examples
from ssvm_torch.training.modules.validation import RecognizerModule

_KEPT_FRAMES = 2_500_000  # of a second pass's batches, which is seven hours
_KEPT_BYTES = 400e6  # of encoded features, which every pass would otherwise read and compute again


class SolverModule(RecognizerModule, lightning.SolverModule):
    """A training step is a step of the solver that `spec` describes.

    The solver is built at once, so that a fault in its settings shows before any training.
    """

    def __init__(
        self,
        model: Recognizer,
        criterion: functools.partial,
        spec: dict[str, Any],
        train: Examples,
        seed: int,
    ) -> None:
        spec = dict(spec)
        super().__init__(model, seed, **_taken(spec, "steps_per_epoch"))
        second = model.second_pass
        places = {i: place for place, i in enumerate(train.used)}
        problem = Problem(
            model if second is None else second,
            _Scorer(model, train) if second is None else _second_scorer(model, second, train),
            len(places),
            batches=[[places[i] for i in batch] for batch in Buckets(train)],
            **_taken(dict(criterion.keywords), "margin", "cost"),
            **_taken(spec, "prior"),
            distributed=True,
            names=[str(train.utterances[i].source) for i in train.used],
        )
        make = instantiate(spec, _partial_=True, _convert_="all")
        extra: dict[str, Any] = {}
        if issubclass(make.func, (Lbfgs, Semidefinite)):
            extra["criterion"] = criterion
        elif criterion.func is not hinge_loss:
            raise InputError(f"{make.func.__name__} works on criterion=hinge alone")
        elif issubclass(make.func, (OnlineSolver, BlockSolver)):
            extra["seed"] = spec.get("seed", seed)
        if spec.get("distance") == "edits" and model.units == "phones" and not second:
            extra["distance"] = _phone_edits(model)
        self.solver = make(problem, **extra)
        self.selects = isinstance(self.solver, (OnlineSolver, Semidefinite))
        self.selects &= second is None or second.selects
        self.solver.check()

    def results(self) -> dict[str, float]:
        return self._results()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.solver.load_state_dict(checkpoint["solver"])

    def _solver_for(self, loader: Any) -> Solver:
        return self.solver

    def _steps_at(self, batch_idx: int) -> int:
        return 1

    def _report(self, batch: Any) -> dict[str, float]:
        return self._results()


def _taken(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    """Removes those of the `names` that are given. The rest keep the defaults of their class."""
    return {name: arguments.pop(name) for name in names if name in arguments}


class _Scorer:
    def __init__(self, model: Recognizer, train: Examples) -> None:
        self.model, self.train, self.kept = model, train, dict[tuple[int, ...], tuple]()
        learns = (
            any(x.requires_grad for x in model.encoder.parameters()) if model.encoder else False
        )
        self.room = 0 if learns else _KEPT_BYTES

    def __call__(self, places: list[int]) -> Scored:
        model, key = self.model, (*places, hash(self.model.acoustic_scale.device))
        if (found := self.kept.get(key)) is None:
            batch = self.train.load([self.train.used[i] for i in places], multiple=1)
            batch = batch.to(model.acoustic_scale.device)
            encoded: Tensor = model.acoustic.encode(batch.features, batch.lengths)
            batch.features = encoded.new_empty(0)  # the encoded ones are kept in their place
            found = encoded, batch, batch.reference(model), batch.labels
            if encoded.nbytes <= self.room:
                self.kept[key], self.room = found, self.room - encoded.nbytes
        encoded, batch, reference, guess = found
        with batch.pinning(model):
            scores = model.searcher.complete(model.acoustic.scores(encoded, batch.lengths))
        return Scored(model.space(scores, batch.lengths), reference, guess)


def _second_scorer(
    model: Recognizer, second: SecondPass, train: Examples
) -> Callable[[list[int]], tuple]:
    kept: dict[tuple[int, ...], Any] = {}
    room = _KEPT_FRAMES

    def score(places: list[int]) -> tuple:
        nonlocal room
        if (collated := kept.get(tuple(places))) is None:
            batch = train.load([train.used[i] for i in places], multiple=1)
            collated = second.collate(model, batch.cases)
            if (frames := int(batch.lengths.sum())) <= room:
                kept[tuple(places)] = collated
                room -= frames
        return second.space_and_reference(model, collated)

    return score


def _phone_edits(model: Any) -> Callable[[Path, Path], int]:
    def distance(*paths: Path) -> int:
        phones = (x.labels[x.labels >= 0] // model.topology.states for x in paths)
        return edit_distance(*(x.unique_consecutive().tolist() for x in phones))

    return distance
