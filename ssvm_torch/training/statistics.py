"""What a new model's feature maps take from the training set."""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch.features import Nystrom
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.training.data import Examples

_UTTERANCES = 200  # from which landmarks are drawn


def fit_feature_maps(model: Recognizer, train: Examples, normalization: bool = True) -> None:
    if normalization:
        model.normalize.fit(train.features[i] for i in train.used)
    for part in model.modules():
        if isinstance(part, Nystrom):
            _draw_landmarks(part, model, train)


def _draw_landmarks(part: Nystrom, model: Recognizer, train: Examples) -> None:
    chosen, rows = torch.randperm(len(train.used))[:_UTTERANCES].tolist(), []

    def keep_some(_: Any, inputs: tuple[Tensor, ...]) -> None:
        x = inputs[0].flatten(0, -2)
        rows.append(x[torch.randperm(len(x))[: 1 + 2 * part.output_size // len(chosen)]])

    with model.evaluating(), part.register_forward_pre_hook(keep_some):
        for i in chosen:
            model.encode(train.features[train.used[i]][None])
    part.fit(torch.cat(rows))
