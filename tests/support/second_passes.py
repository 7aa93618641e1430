"""What the tests of second passes share."""

import copy

import torch

import ssvm_torch as ssvm
from ssvm_torch.recognizer.second_pass import Case

PATH = "ssvm_torch.passes."


def equipped(first_pass, kind, **options):
    model = copy.deepcopy(first_pass)
    model.set_second_pass({"_target_": PATH + kind} | options)
    return model, model.second_pass


def cases(model, utterances, training=True):
    found = []
    for u in utterances:
        features = model.front_end.read(u.source)[0]
        features = features + 0.7 * model.normalize.deviation * torch.randn_like(features)
        evidence = model.second_pass.lattice_features(
            model, model.first_pass(features), u if training else None
        )
        found.append(Case(features, evidence))
    return found


def hmm_score(emissions, states, summed):
    """By the chain search, which shares no code with the features."""
    size = len(states)
    moves = torch.eye(size) + torch.eye(size + 1)[1:, :-1]
    first, last = torch.eye(size)[[0, -1]].log()
    space = ssvm.Chain(emissions[None, :, states].double(), moves.log(), None, first, last)
    return (space.log_partition() if summed else space.viterbi().score).item()
