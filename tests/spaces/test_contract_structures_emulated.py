"""The contract suite on trees, alignments and transducers, through the CUDA kernels."""

import emulation
import pytest
import structure_contract
from structure_families import FAMILIES

pytestmark = [
    pytest.mark.parametrize("family", FAMILIES),
    pytest.mark.filterwarnings("ignore:.*on the CPU"),
]
globals().update(structure_contract.suite())


@pytest.fixture(scope="module", autouse=True)
def emulated(emulator):
    with emulation.emulating(emulator) as kernels:
        yield
    assert kernels.launches
