"""What a second pass takes from the first, for a whole split. It is kept in the cache folder."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save as to_bytes
from tqdm import tqdm

from ssvm_torch.corpora.cache import checksums, digest
from ssvm_torch.files import staged
from ssvm_torch.recognizer import Recognizer, WordRecognizer
from ssvm_torch.recognizer.second_pass import Evidence, Unusable
from ssvm_torch.training.data.examples import Examples

_VERSION = 1

# Each utterance's evidence; what the first pass says; and why any cannot be trained on.
_Found = tuple[dict[int, Evidence], dict[int, str], dict[int, str]]


def run_first_pass(model: Recognizer, examples: Examples, training: bool) -> dict[int, str]:
    """Gives the examples their evidence, and returns what the first pass alone says of each."""
    path = examples.features.path.with_name(f"{_key(model, examples, training)}.evidence")
    if (found := _read(path)) is None:
        _write(path, found := _find(model, examples, training))
    examples.evidence, said, faults = found
    for index, reason in faults.items():
        examples.leave_out(index, reason)
    return said


def _find(model: Recognizer, examples: Examples, training: bool) -> _Found:
    assert model.second_pass is not None
    evidence, said, faults = {}, {}, {}

    def indices() -> Iterator[int]:
        for part in examples.by_speaker(model):
            yield from part.used

    with model.evaluating():
        for i in tqdm(indices(), "First pass", len(examples.used), False, sys.stderr, disable=None):
            output, utterance = model.first_pass(examples.features[i]), examples.utterances[i]
            try:
                evidence[i] = model.second_pass.lattice_features(
                    model, output, utterance if training else None
                )
            except Unusable as reason:
                faults[i] = str(reason)
            if not training:
                said[i] = str(model.decode_first_pass(output, utterance.duration))
    return evidence, said, faults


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


def _write(path: Path, found: _Found) -> None:
    evidence, said, faults = found
    tensors = {f"{i}.{k}": x.clone().contiguous() for i in evidence for k, x in evidence[i].items()}
    notes = json.dumps([list(evidence), list(said.items()), list(faults.items())])
    with staged(path) as temporary:
        temporary.write_bytes(to_bytes(tensors, {"notes": notes}))


def _read(path: Path) -> _Found | None:
    try:
        with safe_open(path, "pt") as file:
            indices, said, faults = json.loads(file.metadata()["notes"])
            evidence: dict[int, Evidence] = {i: {} for i in indices}
            for key in file.keys():  # noqa: SIM118 (it is no dict)
                index, name = key.split(".")
                evidence[int(index)][name] = file.get_tensor(key)
    except (OSError, SafetensorError):
        return None
    return evidence, dict(said), dict(faults)
