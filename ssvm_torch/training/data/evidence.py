"""What a second pass takes from the first, for a whole split. It is kept in the cache folder."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import safe_open
from safetensors.torch import load_file
from safetensors.torch import save as to_bytes
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.corpora.cache import checksums, digest
from ssvm_torch.corpora.integrity import is_intact, write_checked
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.parts import all_built_in
from ssvm_torch.recognizer.second_pass import Evidence, Unusable
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.data.folds import folds
from ssvm_torch.training.settings import Em

_VERSION = 2


class _Results(NamedTuple):
    """By the utterances' indices."""

    evidence: dict[int, Evidence]
    hypotheses: dict[int, str]  # the first pass's, outside training
    faults: dict[int, str]  # why an utterance cannot be trained on


def gather_evidence(model: Recognizer, data: SpeechData, em: Em) -> dict[str, Errors]:
    """Gives every split its evidence. Returns the first pass's own errors on dev and test."""
    errors = {}
    with ranks.first_goes_first():
        run_first_pass(model, data.train, training=True, em=em)
        for split, examples in data.held_out.items():
            errors[split] = Errors(model)
            for i, text in run_first_pass(model, examples, training=False).items():
                errors[split].add(examples.utterances[i], text)
    return errors


def run_first_pass(
    model: Recognizer, examples: Examples, training: bool, em: Em | None = None
) -> dict[int, str]:
    """Gives the examples their evidence, and returns the first pass's hypothesis for each.

    With `em.folds`, each utterance is decoded by Gaussians that have not learnt from its speaker.
    """
    assert model.second_pass is not None
    first = _key(model, examples)
    folder = examples.features.path.parent
    held_out = [em.folds, em.smoothing, em.beam] if em and em.folds else None
    name = digest([first, model.second_pass.evidence_settings(), training, held_out])
    path = folder / f"{name}.evidence"
    if (results := _read(path, model.second_pass.evidence_class)) is None:
        with model.evaluating():
            conditions = _conditions(model, examples, folder / f"{first}.evidence")
            parts = folds(model, examples, conditions, em) if em and em.folds else [examples.used]
            results = _compute(model, examples, training, conditions, parts)
        _write(path, results)
    examples.evidence = results.evidence
    for index, reason in results.faults.items():
        examples.leave_out(index, reason)
    return results.hypotheses


def _conditions(model: Recognizer, examples: Examples, path: Path) -> dict[int, Tensor]:
    """What any adaptation finds for each utterance. All second passes share the file."""
    if (adaptation := model.adaptation) is None:
        return {}
    if is_intact(path):
        return {int(i): x for i, x in load_file(path).items()}

    acoustic = model.acoustic
    transforms = examples.transforms(model)

    def estimate(i: int) -> tuple[int, Tensor]:
        if adaptation.by_speaker:
            return i, transforms[examples.utterances[i].session]
        with acoustic.lock:
            return i, adaptation.condition(model, acoustic.encode_recording(examples.features[i]))

    found = dict(progress.bar(in_parallel(estimate, examples.used), "Adapting", len(examples.used)))
    write_checked(path, to_bytes({str(i): x.clone().contiguous() for i, x in found.items()}))
    return found


def _compute(
    model: Recognizer,
    examples: Examples,
    training: bool,
    conditions: dict[int, Tensor],
    parts: Iterable[list[int]],
) -> _Results:
    second = model.second_pass
    results = _Results({}, {}, {})
    assert second is not None

    def work(i: int) -> tuple[int, Evidence | Unusable, str]:
        output = model.searcher.first_pass(model.acoustic, examples.features[i], conditions.get(i))
        utterance = examples.utterances[i]
        try:
            evidence = second.lattice_features(model, output, utterance if training else None)
        except Unusable as reason:
            return i, reason, ""
        words = [] if training else second.first_words(model, evidence)
        if words is None:
            return i, evidence, str(model.searcher.best_of(output, utterance.duration))
        return i, evidence, " ".join(words)

    each: Any = in_parallel if all_built_in(model.config["second_pass"]) else map
    done = (x for part in parts for x in each(work, part))
    for i, found, text in progress.bar(done, "First pass", len(examples.used)):
        if isinstance(found, Unusable):
            results.faults[i] = str(found)
        else:
            results.evidence[i] = found
        if not training:
            results.hypotheses[i] = text
    return results


def _key(model: Recognizer, examples: Examples) -> str:
    """Stands for a first pass and the utterances that it is run on."""
    weights = {k: x for k, x in model.state_dict().items() if not k.startswith("second_pass.")}
    config = {k: x for k, x in model.config.items() if k not in ("second_pass", "recipe")}
    tensors, plain = model.searcher.fingerprint()
    weights |= tensors
    config |= plain
    utterances = [examples.utterances[i] for i in examples.used]
    corpus = [examples.used, [(u.name, u.speaker, u.text, u.intervals) for u in utterances]]
    return digest([_VERSION, config, checksums(weights), examples.features.identity, corpus])


def _write(path: Path, results: _Results) -> None:
    evidence, hypotheses, faults = results
    tensors = {
        f"{i}.{k}": x.clone().contiguous()
        for i in evidence
        for k, x in evidence[i].to_tensors().items()
    }
    notes = json.dumps([list(evidence), list(hypotheses.items()), list(faults.items())])
    write_checked(path, to_bytes(tensors, {"notes": notes}))


def _read(path: Path, kind: type[Evidence]) -> _Results | None:
    if not is_intact(path):
        return None
    with safe_open(path, "pt") as file:
        indices, hypotheses, faults = json.loads(file.metadata()["notes"])
        tensors: dict[int, dict[str, Tensor]] = {i: {} for i in indices}
        for key in file.keys():  # noqa: SIM118 (it is no dict)
            index, name = key.split(".")
            tensors[int(index)][name] = file.get_tensor(key)
    evidence = {i: kind.from_tensors(x) if x else Evidence() for i, x in tensors.items()}
    return _Results(evidence, dict(hypotheses), dict(faults))
