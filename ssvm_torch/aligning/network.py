"""The network with which a word model aligns: a small one, which has heard noise and rooms.

It scores three states of each sound, in no context, and one of silence. So its scores are few
enough to keep for a whole recording, and any sequence of its sounds is a model of other speech.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import torch
from safetensors import safe_open
from safetensors.torch import save as to_bytes
from torch import Tensor, nn

from ssvm_torch.features import LogMel
from ssvm_torch.files import staged
from ssvm_torch.language.lexicon import SILENCE
from ssvm_torch.language.tying import Tying
from ssvm_torch.scorers import Tdnn

STATES = 3
BANDS = 40

_DEPTH = 13.0  # of log energy, 56 dB; what lies further below the speech is taken for nothing
_BLOCK = 1 << 12  # frames
_DILATIONS = 1, 1, 2, 2, 3, 3, 4, 4
_PRIOR_WEIGHT = 0.5  # the share of a label's log prior that its score is rid of


class SpeechLevelledMel(LogMel):
    """Log mel energies less their mean over the louder frames, which long pauses do not move."""

    stateless = True
    _logarithmic = False  # digital silence needs no filling, as it lies on the floor

    def __init__(self) -> None:
        super().__init__(BANDS)

    def _finish(self, features: Tensor, silent: Tensor | None = None) -> Tensor:
        levels = features.new_empty(len(features))
        for block, own in zip(features.split(_BLOCK), levels.split(_BLOCK), strict=True):
            torch.logsumexp(block, 1, out=own)
        ranked = levels.sort().values
        quiet, loud = (ranked[round(x * (len(ranked) - 1))] for x in (0.1, 0.99))
        louder = (levels >= torch.maximum((quiet + loud) / 2, loud - 6)).to(features)
        torch.logaddexp(features, loud - 2 - _DEPTH, out=features)
        return features.sub_(louder @ features / louder.sum())


class AligningNetwork(nn.Module):
    """Takes `SpeechLevelledMel` frames [B, T, BANDS] to scores [B, T, labels].

    Label 0 is silence, and sound s has the labels from 1 + s * STATES.

    Args:
        sounds: The number of each phone's sound. Phones may share one.
    """

    context = 2 * (sum(_DILATIONS) + 4)  # even, so that blocks of frames begin on a pair
    log_priors: Tensor

    def __init__(self, sounds: Mapping[str, int]) -> None:
        super().__init__()
        self.sounds = dict(sounds)
        self.size = 1 + STATES * (max(sounds.values()) + 1)
        self.patches = nn.Sequential(
            nn.Conv2d(1, 32, (4, 5), 2, (1, 2)),
            nn.ReLU(inplace=True),
            nn.Conv2d(32, 32, 3, 1, 1),
            nn.ReLU(inplace=True),
            nn.Conv2d(32, 48, 3, (1, 2), 1),
            nn.ReLU(inplace=True),
        )
        # These run at half the rate, and the output layer scores both frames of a pair.
        self.layers = Tdnn(48 * BANDS // 4, None, 256, _DILATIONS, width=3, dropout=0)
        self.layers._as_released = False
        self.output = nn.Linear(256, 2 * self.size)
        nn.init.zeros_(self.output.weight)
        self.register_buffer("log_priors", torch.zeros(self.size))

    @classmethod
    def read(cls, path: Path) -> Self:
        with safe_open(path, "pt") as file, torch.random.fork_rng([]):
            self = cls(json.loads(file.metadata()["sounds"]))
            self.load_state_dict({x: file.get_tensor(x) for x in file.keys()})  # noqa: SIM118
        return self.requires_grad_(False)

    def write(self, path: Path) -> None:
        """In 16 bits, to which training has rounded the weights."""
        weights = {k: x.cpu().half().contiguous() for k, x in self.state_dict().items()}
        with staged(path) as temporary:
            temporary.write_bytes(to_bytes(weights, {"sounds": json.dumps(self.sounds)}))

    @property
    def tying(self) -> Tying:
        trees = {phone: list(self.labels_of(phone)) for phone in self.sounds}
        return Tying(self.size, {SILENCE: [0] * STATES, **trees})

    def labels_of(self, phone: str) -> range:
        first = 1 + self.sounds[phone] * STATES
        return range(first, first + STATES)

    def for_sounds(self, sounds: Mapping[str, int], like: Mapping[str, str]) -> Self:
        """A copy for other phones. One that is `like` a phone of this one starts as that."""
        new = type(self)(sounds)
        new.patches.load_state_dict(self.patches.state_dict())
        new.layers.load_state_dict(self.layers.state_dict())
        rows = {0: 0}
        for phone, old in like.items():
            rows.update(zip(new.labels_of(phone), self.labels_of(old), strict=True))
        with torch.no_grad():
            for own, given in zip(new.output.parameters(), self.output.parameters(), strict=True):
                own.unflatten(0, (2, -1))[:, [*rows]] = given.unflatten(0, (2, -1))[
                    :, [*rows.values()]
                ]
        return new

    def logits(self, x: Tensor, frames: int | None = None) -> Tensor:
        """For the first so many `frames`, after which `x` must hold zeros. T must be even."""
        lengths = None if frames is None else torch.full((len(x),), (frames + 1) // 2)
        image = (x / 3)[..., None].permute(0, 3, 1, 2)
        for layer in self.patches:
            image = layer(image)
            if frames is not None:
                image[:, :, (frames + 1) // 2 :] = 0
        hidden = self.layers(image.permute(0, 2, 3, 1).flatten(2), lengths)
        return self.output(hidden / 3).reshape(len(x), -1, self.size)[:, :frames]

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Log likelihoods, up to a constant in each frame. There must be no padding."""
        # torch keeps a compiled convolution for each length that it meets, so few are used.
        frames = x.shape[1]
        step = max(2 ** (frames.bit_length() - 3), 64)
        padded = nn.functional.pad(x, (0, 0, 0, -frames % step if frames else step))
        return self.logits(padded, frames).log_softmax(2) - _PRIOR_WEIGHT * self.log_priors
