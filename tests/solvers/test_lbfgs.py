"""L-BFGS against a general minimiser, on a loss that is summed over a list of all paths."""

import io
import itertools

import numpy as np
import pytest
import torch
from problems import LABELS, Tiny
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import ssvm_torch as ssvm
from ssvm_torch.solvers import Lbfgs


def objective(vector, model, risk):
    transitions, weight = vector.reshape(2, LABELS, 2)
    total = vector @ vector / 2
    for x, labels, length in zip(model.x.numpy(), model.labels.numpy(), model.lengths, strict=True):
        paths = np.array(list(itertools.product(range(LABELS), repeat=length)))
        scores = (x @ weight.T)[np.arange(int(length)), paths].sum(1)
        scores += transitions[paths[:, :-1], paths[:, 1:]].sum(1)
        costs = (paths != labels[:length]).sum(1)
        total += 0.7 * (
            softmax(scores) @ costs if risk else logsumexp(scores) - scores[costs == 0][0]
        )
    return total


@pytest.mark.parametrize("criterion", [ssvm.cml_loss, ssvm.mbr_loss])
def test_the_optimum_is_a_general_minimisers(criterion):
    model = Tiny()
    wanted = minimize(objective, np.zeros(8), (model, criterion is ssvm.mbr_loss))
    report = Lbfgs(model.problem(batches=[[0, 3], [4, 1, 2]]), criterion, 0.7, 1e-10).solve()
    assert report["primal"] == pytest.approx(wanted.fun, abs=1e-7)
    found = torch.cat([model.transitions, model.scorer.weight]).detach().flatten()
    np.testing.assert_allclose(found, wanted.x, atol=1e-3)


def test_it_resumes_where_it_stopped():
    whole, model, again = Tiny(), Tiny(), Tiny()
    again.load_state_dict(whole.state_dict())
    model.load_state_dict(whole.state_dict())
    Lbfgs(whole.problem()).solve()
    with pytest.warns(RuntimeWarning, match="still falling"):
        (solver := Lbfgs(model.problem())).solve(3)
    torch.save(solver.state_dict(), file := io.BytesIO())
    again.load_state_dict(model.state_dict())
    (solver := Lbfgs(again.problem())).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    solver.solve()
    np.testing.assert_array_equal(again.vector(), whole.vector())
