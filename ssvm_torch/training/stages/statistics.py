"""What a new model's feature maps take from the training set."""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.features import Nystrom, PrincipalComponents
from ssvm_torch.features.calling import probing
from ssvm_torch.features.maps import moment_sums, standardize_by
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.parts import all_built_in
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.data.targets import Targets


def fit_feature_maps(model: Recognizer, train: Examples, normalization: bool = True) -> None:
    if normalization:
        own = (train.features[i] for i in ranks.own(train.used))
        standardize_by(model.normalize, ranks.add_up(moment_sums(own, model.normalize.mean)))
    for part in model.modules():
        if isinstance(part, Nystrom):
            part.fit(_inputs(part, model, train, 200, 2 * part.output_size))
        elif isinstance(part, PrincipalComponents):
            part.fit(_inputs(part, model, train, 5000, 20_000))
    if not all_built_in(model.config["model"]):  # real features may show what noise has not
        with probing(model):
            sample = train.view(train.used[:2])
            sample.targets = Targets()
            batch = sample.load(sample.used)
            model(batch.features, batch.lengths)


def _inputs(
    part: torch.nn.Module, model: Recognizer, train: Examples, utterances: int, count: int
) -> Tensor:
    """About `count` of the rows that reach a part, drawn from at most so many `utterances`."""
    chosen = torch.randperm(len(train.used))[:utterances].tolist()
    rows = []

    def keep_some(_: Any, inputs: tuple[Tensor, ...]) -> None:
        x = inputs[0].flatten(0, -2)
        rows.append(x[torch.randperm(len(x))[: 1 + count // len(chosen)]])

    with model.evaluating(), part.register_forward_pre_hook(keep_some):
        for i in chosen:
            model.acoustic.encode(train.features[train.used[i]][None])
    return torch.cat(rows)
