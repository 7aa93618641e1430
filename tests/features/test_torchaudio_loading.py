"""Features beside a torch that torchaudio's binary does not fit."""

import subprocess
import sys

import pytest
import torch

from ssvm_torch.features import LogMel, Mfcc

FAULTS = {
    "no library": "def fail(path): raise OSError('libcudart.so.13')\ntorch.ops.load_library = fail",
    "another CUDA": "torch.version.cuda = '9.9'",
}
PROGRAM = """
import sys, torch
{fault}
try:
    import torchaudio
    sys.exit(3)
except (OSError, RuntimeError):
    pass
from ssvm_torch.features import LogMel, Mfcc
samples = torch.arange(4000.0).sin()
torch.save([Mfcc()(samples, sample_rate=8000), LogMel()(samples)], sys.argv[1])
"""


@pytest.mark.parametrize("fault", FAULTS)
def test_the_features_are_the_same(fault, tmp_path):
    program = PROGRAM.format(fault=FAULTS[fault])
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "out"], capture_output=True)
    if done.returncode == 3:
        pytest.skip("this build of torchaudio does not mind")
    assert done.returncode == 0, done.stderr.decode()
    samples = torch.arange(4000.0).sin()
    wanted = [Mfcc()(samples, sample_rate=8000), LogMel()(samples)]
    torch.testing.assert_close(torch.load(tmp_path / "out"), wanted)
