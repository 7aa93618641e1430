"""Front ends on long recordings, and on recordings with digital silence."""

import numpy as np
import pytest
import soundfile
import torch
from real_files import RATE, SOUND

from ssvm_torch.features import LogMel, Mfcc, framing


def test_a_long_recording_is_resampled_as_it_is_read(tmp_path, monkeypatch):
    soundfile.write(path := tmp_path / "a.wav", np.tile(SOUND, 18)[:-7], 8000)
    whole = Mfcc().read(path)
    monkeypatch.setattr(framing, "_LONG", 1000)
    streamed = Mfcc().read(path)
    assert torch.equal(streamed[0], whole[0]) and streamed[1] == whole[1]


@pytest.mark.parametrize("front_end", [Mfcc(), LogMel()])
@pytest.mark.parametrize(("place", "level"), [(0, 0), (RATE, 0), (2 * RATE, 0), (RATE, 0.001)])
def test_digital_silence_becomes_the_recordings_own(front_end, place, level):
    samples = torch.randn(2 * RATE) * torch.tensor([0.002, 0.2, 0.2, 0.002]).repeat_interleave(8000)
    gap, first = torch.full((3 * RATE,), level), place // 160
    clean, found = front_end(samples), front_end(torch.cat([samples[:place], gap, samples[place:]]))
    far = (torch.arange(200) - first).abs() > 6
    others = torch.cat([found[:first], found[first + 300 :]])
    assert (others - clean)[far].abs().max() < 0.3
    assert found[first + 150, 0] == pytest.approx(clean[:40, 0].mean().item(), rel=0.15)
