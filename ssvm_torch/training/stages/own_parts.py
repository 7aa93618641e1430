"""Tries the user's own parts before any features are computed or any Gaussians are trained."""

import inspect

from ssvm_torch.corpora import Corpus
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.parts import all_built_in, build, resolve
from ssvm_torch.recognizer.stages import build_encoder, build_scorer
from ssvm_torch.schema import plain
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.stages.gaussians import is_gaussian
from ssvm_torch.training.stages.phone_targets import label_tables, phone_labels


def check_own_parts(settings: Settings, corpus: Corpus) -> None:
    """Raises what building the model would. The parts that it builds are thrown away."""
    model = settings.model.to_dict()
    if all_built_in([model["encoder"], model["scorer"]]):
        return
    size = build("features", plain(settings.features), trusted=True).output_size
    _, _, shape = build_encoder(
        "model.encoder", model["encoder"], True, (size,), model.get("max_duration")
    )
    if model["kind"] == "phones":
        labels = phone_labels(corpus["train"], label_tables(settings.data, corpus)[0])
        count = len(labels) * model["states_per_label"]
    elif (
        "num_labels" in inspect.signature(resolve("model.scorer", model["scorer"], True)).parameters
    ):
        count = model.get("leaves") or 300  # the true number is known only later
    else:
        return
    scoring = build_scorer(model, True, shape, count)[1]
    if scoring.stride > 1 and is_gaussian(settings.model):
        raise InputError(
            "model.scorer: EM needs a GaussianMixture to score every frame that it is given. "
            "Lower the frame rate in model.encoder instead"
        )
