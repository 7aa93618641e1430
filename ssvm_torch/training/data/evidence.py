"""What a second pass takes from the first, for a whole split. It is kept in the cache folder."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from safetensors import SafetensorError, safe_open
from safetensors.torch import save as to_bytes
from torch import Tensor

from ssvm_torch.corpora.cache import checksums, digest
from ssvm_torch.files import staged
from ssvm_torch.recognizer import Recognizer, WordRecognizer
from ssvm_torch.recognizer.second_pass import Evidence, Unusable
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples

_VERSION = 1


class _Results(NamedTuple):
    """By the utterances' indices."""

    evidence: dict[int, Evidence]
    hypotheses: dict[int, str]  # the first pass's, outside training
    faults: dict[int, str]  # why an utterance cannot be trained on


def run_first_pass(model: Recognizer, examples: Examples, training: bool) -> dict[int, str]:
    """Gives the examples their evidence, and returns the first pass's hypothesis for each."""
    assert model.second_pass is not None
    path = examples.features.path.with_name(f"{_key(model, examples, training)}.evidence")
    if (results := _read(path, model.second_pass.evidence_class)) is None:
        _write(path, results := _compute(model, examples, training))
    examples.evidence = results.evidence
    for index, reason in results.faults.items():
        examples.leave_out(index, reason)
    return results.hypotheses


def _compute(model: Recognizer, examples: Examples, training: bool) -> _Results:
    assert model.second_pass is not None
    evidence, hypotheses, faults = {}, {}, {}

    def indices() -> Iterator[int]:
        for part in examples.by_speaker(model):
            yield from part.used

    with model.evaluating():
        for i in progress.bar(indices(), "First pass", len(examples.used)):
            output, utterance = model.first_pass(examples.features[i]), examples.utterances[i]
            try:
                evidence[i] = model.second_pass.lattice_features(
                    model, output, utterance if training else None
                )
            except Unusable as reason:
                faults[i] = str(reason)
            if not training:
                hypotheses[i] = str(model.decode_first_pass(output, utterance.duration))
    return _Results(evidence, hypotheses, faults)


def _key(model: Recognizer, examples: Examples, training: bool) -> str:
    assert model.second_pass is not None
    weights = {k: x for k, x in model.state_dict().items() if not k.startswith("second_pass.")}
    config = {k: x for k, x in model.config.items() if k not in ("second_pass", "recipe")}
    if isinstance(model, WordRecognizer):
        weights |= {f"graph.{k}": x for k, x in model.decoder.graph._asdict().items()}
        config["words"] = model.lexicon.words
    utterances = [examples.utterances[i] for i in examples.used]
    corpus = [examples.used, [(u.name, u.speaker, u.text, u.intervals) for u in utterances]]
    settings = model.second_pass.evidence_settings()
    features = examples.features.path.name
    return digest([_VERSION, settings, config, checksums(weights), features, corpus, training])


def _write(path: Path, results: _Results) -> None:
    evidence, hypotheses, faults = results
    tensors = {
        f"{i}.{k}": x.clone().contiguous()
        for i in evidence
        for k, x in evidence[i].to_tensors().items()
    }
    notes = json.dumps([list(evidence), list(hypotheses.items()), list(faults.items())])
    with staged(path) as temporary:
        temporary.write_bytes(to_bytes(tensors, {"notes": notes}))


def _read(path: Path, kind: type[Evidence]) -> _Results | None:
    try:
        with safe_open(path, "pt") as file:
            indices, hypotheses, faults = json.loads(file.metadata()["notes"])
            tensors: dict[int, dict[str, Tensor]] = {i: {} for i in indices}
            for key in file.keys():  # noqa: SIM118 (it is no dict)
                index, name = key.split(".")
                tensors[int(index)][name] = file.get_tensor(key)
    except (OSError, SafetensorError):
        return None
    evidence = {i: kind.from_tensors(x) if x else Evidence() for i, x in tensors.items()}
    return _Results(evidence, dict(hypotheses), dict(faults))
