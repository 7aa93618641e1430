"""`ssvm eval`."""

import json
from argparse import Namespace

from tqdm import tqdm

from ssvm_torch.cli.models import adapter, load_corpus, load_model
from ssvm_torch.cli.tables import print_table
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.evaluation import Errors


def run(arguments: Namespace) -> int:
    model = load_model(arguments)
    corpus = load_corpus(arguments, model)
    split = arguments.split or ("test" if corpus["test"] else "all")
    utterances = corpus.utterances if split == "all" else corpus[split]
    if not utterances:
        raise InputError(f"--split: {corpus.root} has no {split} set")
    errors, adapt = Errors(model), adapter(model, [(u.session, u.source) for u in utterances])
    if model.adaptation is not None:
        utterances = sorted(utterances, key=lambda u: u.session)
    for utterance in tqdm(utterances, "Decoding", leave=False, disable=None):
        adapt(utterance.session)
        errors.add(utterance, model.transcribe(utterance.source))
    report = errors.report()
    if arguments.json:
        print(json.dumps(report, ensure_ascii=False))
        return 0
    columns = [*errors.rates(), "substitutions", "deletions", "insertions", "tokens"]
    parts = [*report["speakers"].items(), ("overall", report)]
    print_table(
        ["speaker", *columns], [[name, *(x.get(key, "-") for key in columns)] for name, x in parts]
    )
    low, high = report["interval"]
    print(
        f"\n{model.metric.upper()} {report[model.metric]:.2f}% (95% interval {low:.2f} to "
        f"{high:.2f}) on {len(utterances)} utterances ({split})"
    )
    return 0
