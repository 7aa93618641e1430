"""Networks as people write them for a plain Lightning run, with no thought of a config."""

import dataclasses

import torch
from torch import nn

from ssvm_torch.scorers import Tdnn


class Lstm(nn.Module):
    """Its constructor's arguments are kept nowhere."""

    def __init__(self, features, classes, width=16):
        super().__init__()
        self.lstm = nn.LSTM(features, width, batch_first=True, bidirectional=True)
        self.output = nn.Linear(2 * width, classes)

    def forward(self, x, lengths):
        packed = nn.utils.rnn.pack_padded_sequence(x, lengths.cpu(), True, enforce_sorted=False)
        hidden, _ = nn.utils.rnn.pad_packed_sequence(self.lstm(packed)[0], True, 0.0, x.shape[1])
        return self.output(hidden)


@dataclasses.dataclass
class Sizes:
    width: int = 8
    kernel: tuple = (3,)


class Mixed(nn.Module):
    """Halves the rate, and holds one of everything."""

    def __init__(self, features, classes):
        super().__init__()
        self.sizes, self.activation = Sizes(), torch.tanh
        self.convolution = nn.Conv1d(features, 8, self.sizes.kernel, 2, 1, bias=False)
        self.norm = nn.BatchNorm1d(8)
        self.attention = nn.TransformerEncoderLayer(8, 2, 16, activation="gelu", batch_first=True)
        self.gain = torch.rand(8) + 1
        self.register_buffer("offset", torch.randn(8), persistent=False)
        self.head = nn.ModuleDict({"tdnn": Tdnn(8, classes, 8, (1, 2))})

    def forward(self, x, lengths):
        x = self.activation(self.norm(self.convolution(x.mT))).mT * self.gain + self.offset
        return self.head["tdnn"](self.attention(x)), (lengths + 1) // 2


class Energies(nn.Module):
    output_size, frame_shift, sample_rate = 39, 0.01, 16000

    def __init__(self):
        super().__init__()
        self.projection = nn.Linear(160, 39)

    def forward(self, samples):
        return self.projection(samples.unfold(0, 160, 160)).square().log1p()
