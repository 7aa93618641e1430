"""Parts such as a user writes, for tests/training/test_own_parts.py."""

import torch
from torch import nn

from ssvm_torch.features import StoredFeatures
from ssvm_torch.scorers import GaussianMixture


class Packed(nn.Module):
    def __init__(self, input_size, num_labels):
        super().__init__()
        self.rnn, self.out = nn.GRU(input_size, 4, batch_first=True), nn.Linear(4, num_labels)

    def forward(self, x, lengths):
        packed = nn.utils.rnn.pack_padded_sequence(x, lengths, True, enforce_sorted=False)
        y, _ = nn.utils.rnn.pad_packed_sequence(self.rnn(packed)[0], True, total_length=x.shape[1])
        return self.out(y)


class Skip(nn.Module):
    """Rounds its length up, takes no lengths and tells no size."""

    context = 0

    def __init__(self, step=2):
        super().__init__()
        self.step = step

    def forward(self, x):
        return x[:, :: self.step]


class Pool(Skip):
    """Rounds its length down."""

    def forward(self, x):
        return nn.functional.avg_pool1d(x.mT, self.step).mT


class Convolution(nn.Module):
    context = 2

    def __init__(self, input_size, num_labels, stride=2, padding=2):
        super().__init__()
        self.stride, self.norm = stride, nn.BatchNorm1d(input_size)
        self.convolution = nn.Conv1d(input_size, num_labels, 5, stride, padding)

    def forward(self, x, lengths):
        return self.convolution(self.norm(x.mT)).mT


class Nested(nn.Module):
    def __init__(self, layers, last):
        super().__init__()
        self.layers, self.last = nn.Sequential(*layers), last

    def forward(self, x):
        return self.last(self.layers(x))


class Gaussians(GaussianMixture):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)


class Stored(StoredFeatures):
    pass


FAULTS = {
    "labels": lambda y: y[..., 1:],
    "rank": lambda y: y[..., 0],
    "dtype": lambda y: y.long(),
    "transposed": lambda y: y.mT,
    "short": lambda y: y[:, 2:],
    "fixed": lambda y: y[:, :120],
    "pair": lambda y: (y, None),
    "raises": lambda y: y.missing,
    "nan": lambda y: y * torch.nan,
}


class Faulty(nn.Module):
    def __init__(self, input_size, num_labels, fault):
        super().__init__()
        self.linear, self.fault = nn.Linear(input_size, num_labels), fault

    def forward(self, x, lengths):
        return FAULTS[self.fault](self.linear(x))


class Spectrum(nn.Module):
    """A plain front end, with random weights."""

    output_size, frame_shift, sample_rate = 12, 0.01, 8000

    def __init__(self):
        super().__init__()
        self.mix, self.dropout = nn.Linear(65, 12), nn.Dropout(0.5)

    def forward(self, samples, sample_rate):
        assert sample_rate == 8000
        window = torch.hann_window(128)
        bins = torch.stft(samples, 128, 80, window=window, pad_mode="constant", return_complex=True)
        return self.dropout(self.mix((bins.abs().T + 1e-3).log()))


class BuildsItsOwn(nn.Module):
    """Takes the settings of an inner part, and not the part."""

    def __init__(self, input_size, num_labels, activation):
        super().__init__()
        self.linear = nn.Linear(input_size, num_labels)
        self.activation = getattr(nn, activation["_target_"].rpartition(".")[2])()

    def forward(self, x, lengths):
        return self.activation(self.linear(x))
