"""The contract suite again, through the CUDA kernels."""

import emulation
import families
import pytest
import test_contract

pytestmark = [
    pytest.mark.parametrize(
        "family", [x for x in test_contract.FAMILIES if not issubclass(x, families.Lattices)]
    ),
    pytest.mark.filterwarnings("ignore:.*on the CPU"),
]
# A kernel reports a bad index as NaN, which test_cuda.py checks.
globals().update(
    (name, test)
    for name, test in vars(test_contract).items()
    if name.startswith("test_") and name != "test_a_bad_reference_is_named"
)


@pytest.fixture(scope="module", autouse=True)
def emulated(emulator):
    with emulation.emulating(emulator) as kernels:
        yield
    assert kernels.launches
