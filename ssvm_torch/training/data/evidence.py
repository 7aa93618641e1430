"""What a second pass takes from the first, for a whole split. It is kept in the cache folder."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.corpora.cache import checksums, digest
from ssvm_torch.corpora.store import Batches
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.parts import all_built_in
from ssvm_torch.recognizer.second_pass import Evidence, Unusable
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.data.folds import Folds
from ssvm_torch.training.data.records import Record, Records, as_tensor
from ssvm_torch.training.settings import Em

_VERSION = 3
_ERRORS = "surrogateescape"  # a note may name a file
_NOTE = ".note"  # why an utterance cannot be trained on, or else the first pass's hypothesis


def gather_evidence(model: Recognizer, data: SpeechData, em: Em) -> dict[str, Errors]:
    """Gives every split its evidence. Returns the first pass's own errors on dev and test."""
    errors = {}
    run_first_pass(model, data.train, training=True, em=em)
    for split, examples in data.held_out.items():
        errors[split] = Errors(model)
        for i, text in run_first_pass(model, examples, training=False).items():
            errors[split].add(examples.utterances[i], text)
    return errors


def run_first_pass(
    model: Recognizer, examples: Examples, training: bool, em: Em | None = None
) -> dict[int, str]:
    """Gives the examples their evidence, and outside training returns each one's hypothesis.

    Every process must call this. With `em.folds`, each utterance is decoded by Gaussians that have
    not learnt from its speaker.
    """
    second = model.second_pass
    assert second is not None
    first = _key(model, examples)
    folder = examples.features.path.parent
    held_out = [em.folds, em.smoothing, em.beam] if em and em.folds else None
    name = digest([first, second.evidence_settings(), training, held_out])

    def evidence_of(record: Record) -> Evidence:
        record.pop(_NOTE, None)
        return second.evidence_class.from_tensors(record) if record else Evidence()

    records = Records(folder / f"{name}.evidence", examples, evidence_of)
    if not records.store.is_full():
        with model.evaluating():
            conditions = _conditions(model, examples, folder / f"{first}.evidence")
            folds = Folds(model, examples, conditions, em) if em and em.folds else None
            order = [i for part in folds.parts for i in part] if folds else examples.used
            decode = functools.partial(_decoded, model, examples, training, conditions, folds)
            records.fill([[i] for i in order], decode)
    examples.evidence = records
    own = ((i, records.record(i).get(_NOTE)) for i in ranks.own(examples.used))
    notes = ranks.merged(
        {i: x.numpy().tobytes().decode(errors=_ERRORS) for i, x in own if x is not None}
    )
    if not training:
        return {i: notes[i] for i in examples.used}
    for i in sorted(notes):
        examples.leave_out(i, notes[i])
    return {}


def _conditions(model: Recognizer, examples: Examples, folder: Path) -> Mapping[int, Tensor]:
    """What any adaptation finds for each utterance. All second passes share the folder."""
    if (adaptation := model.adaptation) is None:
        return {}
    acoustic = model.acoustic

    def of_speaker(used: list[int]) -> list[Record]:
        return [{"condition": examples.transform(model, used)}] * len(used)

    def of_recording(used: list[int]) -> list[Record]:
        with acoustic.lock:
            encoded = acoustic.encode_recording(examples.features[used[0]])
            return [{"condition": adaptation.condition(model, encoded)}]

    def compute(batches: Batches) -> Iterator[list[Record]]:
        by_speaker = adaptation.by_speaker
        found = map(of_speaker, batches) if by_speaker else in_parallel(of_recording, batches)
        return iter(progress.bar(found, "Adapting", len(batches)))

    records = Records(folder, examples, lambda record: record["condition"])
    singly = [[i] for i in examples.used]
    records.fill(examples.sessions() if adaptation.by_speaker else singly, compute)
    return records


def _decoded(
    model: Recognizer,
    examples: Examples,
    training: bool,
    conditions: Mapping[int, Tensor],
    folds: Folds | None,
    batches: Batches,
) -> Iterator[list[Record]]:
    """Each batch is one utterance."""
    second = model.second_pass
    assert second is not None

    def noting(text: str) -> Record:
        return {_NOTE: as_tensor(text.encode(errors=_ERRORS))}

    def work(i: int) -> list[Record]:
        output = model.searcher.first_pass(model.acoustic, examples.features[i], conditions.get(i))
        utterance = examples.utterances[i]
        try:
            evidence = second.lattice_features(model, output, utterance if training else None)
        except Unusable as reason:
            return [noting(str(reason))]
        if training:
            return [evidence.to_tensors()]
        if (words := second.first_words(model, evidence)) is None:
            words = [str(model.searcher.best_of(output, utterance.duration))]
        return [evidence.to_tensors() | noting(" ".join(words))]

    indices = [i for (i,) in batches]
    each: Any = in_parallel if all_built_in(model.config["second_pass"]) else map
    parts = folds.in_turn(indices) if folds else (x for x in [indices])
    with contextlib.closing(parts):
        done = (x for part in parts for x in each(work, part))
        yield from progress.bar(done, "First pass", len(indices))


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
