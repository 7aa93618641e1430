"""`ssvm align`."""

import logging
from argparse import Namespace

from tqdm import tqdm

from ssvm_torch.cli import doubts, report
from ssvm_torch.cli.models import adapter, load_corpus, load_model
from ssvm_torch.cli.output import keep_existing, result_paths, write_result
from ssvm_torch.cli.timelines import Timeline, length, pages, plot
from ssvm_torch.corpora import Corpus, Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.language.edits import count_edits
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, Transcription, WordRecognizer
from ssvm_torch.recognizer.evaluation import reference_text
from ssvm_torch.recognizer.parts import all_built_in
from ssvm_torch.threads import in_parallel

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    model, faults, out = load_model(arguments), list[InputError](), arguments.out
    corpus, recordings = load_corpus(arguments, model, faults), dict[str, list[Utterance]]()
    for utterance in corpus.utterances:
        recordings.setdefault(utterance.recording or utterance.name, []).append(utterance)
    _check_out(arguments, corpus, recordings)
    for fault in faults:
        report(fault)
    for message in corpus.unmatched:
        log.warning("%s", message)
    _guess_words(model, corpus)
    adapt = adapter(model, [(u.session, u.source) for u in corpus.utterances])

    def attempt(utterance: Utterance) -> Transcription | InputError:
        try:
            adapt(utterance.session)
            return _align(model, utterance)
        except InputError as error:
            problem = str(error).removeprefix(f"{utterance.source}: ")
            return InputError(f"{utterance.source}: {problem}")

    # A speaker's transform is estimated once, so that speaker's turns go together.
    for turns in recordings.values():
        turns.sort(key=lambda x: x.tier or "")
    work = [x for turns in recordings.values() for x in turns]
    results = (in_parallel if _can_share(model) else map)(attempt, work)
    progress = iter(tqdm(results, "Aligning", len(work), leave=False, disable=None))
    outcomes, written = doubts.Outcomes(), 0
    for name, turns in recordings.items():
        done = []
        for utterance, result in zip(turns, progress, strict=False):
            if isinstance(result, InputError):
                report(result)
            else:
                done.append((utterance, result))
            outcomes.append((utterance, None if isinstance(result, InputError) else result))
        if done:
            timeline = Timeline.of_turns(sorted(done, key=lambda x: x[0].source.span or (0, 0)))
            write_result(name, [timeline], arguments.format, out)
            written += 1
            if arguments.plot:
                plot(out, name, turns[0], timeline)
    if outcomes:
        doubts.write_unknown(out, model, outcomes)
        doubts.write_report(out, outcomes)
    log.info("Aligned %d of %d recordings into %s", written, len(recordings) + len(faults), out)
    return 1 if faults or any(x is None for _, x in outcomes) else 0


def _check_out(
    arguments: Namespace, corpus: Corpus, recordings: dict[str, list[Utterance]]
) -> None:
    out, root = arguments.out, corpus.root.resolve()
    beside = (
        corpus.layout == "folder"
        and root.is_file()
        and out.resolve() == corpus.root.parent.resolve()
    )
    if beside or out.resolve().is_relative_to(root):
        raise InputError(f"--out: {out} lies inside the corpus, which is never written to")
    paths = [*(out / x for x in doubts.FILES), *result_paths(recordings, arguments)]
    for name, turns in recordings.items() if arguments.plot else ():
        paths += [path for path, _ in pages(out, name, length(turns[0]))]
    keep_existing(paths, arguments)
    if arguments.add_words and arguments.add_words.resolve() in [
        (out / x).resolve() for x in doubts.FILES
    ]:
        raise InputError(f"--add-words: {arguments.add_words} would be overwritten; move it first")


def _guess_words(model: Recognizer, corpus: Corpus) -> None:
    """Before any threads start, since the first guess may have a model to learn."""
    if isinstance(model, WordRecognizer):
        for utterance in corpus.utterances:
            for word in model.lexicon.split(utterance.text or ""):
                model.pronounce(word)


def _can_share(model: Recognizer) -> bool:
    """Whether several threads may align at once."""
    config, parts = model.config, ("encoder", "scorer")
    plain = config["features"]["_target_"].endswith(("Mfcc", "LogMel")) and model.adaptation is None
    return plain and all_built_in([config["features"], *(config["model"][x] for x in parts)])


def _align(model: Recognizer, utterance: Utterance) -> Transcription:
    text = reference_text(utterance, isinstance(model, PhoneRecognizer))
    result = model.align(utterance.source, text)
    if result.confidence is None:  # a phone model's is the share of phones that it recognises
        said, heard = (
            model.tokens(x.split()) for x in (result, model.transcribe(utterance.source))
        )
        result.confidence = max(
            1 - sum(count_edits(said, heard).values()) / max(len(said), len(heard), 1), 0
        )
    return result
