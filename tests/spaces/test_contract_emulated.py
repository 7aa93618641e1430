"""The contract suite again, through the CUDA kernels."""

import contract
import emulation
import families
import pytest

pytestmark = [
    pytest.mark.parametrize(
        "family", [x for x in contract.FAMILIES if not issubclass(x, families.Lattices)]
    ),
    pytest.mark.filterwarnings("ignore:.*on the CPU"),
]
# A kernel reports a bad index as NaN, which test_cuda.py checks.
globals().update(contract.suite("test_a_bad_reference_is_named"))


@pytest.fixture(scope="module", autouse=True)
def emulated(emulator):
    with emulation.emulating(emulator) as kernels:
        yield
    assert kernels.launches
