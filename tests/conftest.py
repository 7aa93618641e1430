import os
from pathlib import Path

import pytest
import torch
from hypothesis import Phase, settings

from ssvm_torch.ops import native

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    phases=[Phase.generate, Phase.shrink],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=native.INSTRUCTION_SETS)
def instruction_set(request):
    with native.using(request.param):
        yield request.param


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("SSVM_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SSVM_TEST_DATA does not name a folder of real corpora")
    return Path(folder)
