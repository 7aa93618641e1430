"""The contract suite on every search space."""

import contract
import pytest

pytestmark = pytest.mark.parametrize("family", contract.FAMILIES)
globals().update(contract.suite())
