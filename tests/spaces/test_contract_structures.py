"""The contract suite on trees, alignments and transducers."""

import pytest
import structure_contract
from structure_families import FAMILIES

pytestmark = pytest.mark.parametrize("family", FAMILIES)
globals().update(structure_contract.suite())
