"""The contract suite on each form of a chain alone. FAMILIES has the one that combines them."""

import chain_families
import contract
import pytest
from torch.testing import assert_close

pytestmark = pytest.mark.parametrize(
    "family", [x for x in chain_families.FAMILIES if x not in contract.FAMILIES]
)
# Tracing is slow, and the combined family already takes it through a mask and through steps.
globals().update(contract.suite("test_opcheck", "test_compiles_as_one_graph"))


def test_huge_scores(family):
    """Against the worst path, since few kept frames often make a sampled reference the best one.

    Its loss is 0, which float32 gives only to within the rounding of the scores, here about 0.1.
    """
    case, _ = contract.example(family)
    worst = case.space({name: -x for name, x in case.scores.items()}).viterbi().labels
    single = {name: (x.detach() * 1e6).float() for name, x in case.scores.items()}
    double = {name: x.double() for name, x in single.items()}
    got, want = (contract.everything(case.space(x), worst) for x in (single, double))
    assert_close(got, want, check_dtype=False, atol=1e-4, rtol=1e-5)
