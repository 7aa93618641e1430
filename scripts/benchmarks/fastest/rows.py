"""The suites. Each gives its rows: one question, asked of us and of the peers."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax_peers
import librosa
import numpy as np
import optax
import other_peers
import problems
import pycrfsuite
import torch
from jax_peers import compiled
from problems import Tagging
from timing import Call, Row, with_gradients
from torch import Tensor
from torch.nn.functional import ctc_loss, one_hot
from torchaudio.functional import forced_align

import ssvm_torch as ssvm

Rows = Iterator[Row]
_TAGGER = 32, 128, 37


def _named(shape: tuple[int, ...]) -> str:
    return " ".join(f"{axis}={size}" for axis, size in zip("BTCU", shape, strict=False))


def _loss(title: str, problem: Tagging) -> Row:
    *scores, tags, mask = problem
    kept = problem.kept
    before = tags.gather(1, (torch.arange(tags.shape[1]) * kept).cummax(1).values)[:, :-1]
    given = tags, before, kept
    steps = {"JAX": jax_peers.product}
    if len(problem.transitions) < 100:  # its [B, T, C, C] tensors would not fit
        steps["JAX in logs"] = jax_peers.logs
    peers = {
        name: compiled(partial(jax_peers.crf_loss, step), *scores, *given, learnt=2)
        for name, step in steps.items()
    }
    peers["PyTorch"] = with_gradients(lambda *x: other_peers.torch_crf_loss(*x, *given), *scores)
    ours = with_gradients(lambda *x: ssvm.cml_loss(ssvm.Chain(*x, mask=mask), tags, "sum"), *scores)
    return Row(f"{_named(problem.emissions.shape)}{title} CRF loss and gradient", ours, peers)


def _viterbi(title: str, problem: Tagging, **more: Call) -> Row:
    emissions, transitions, _, mask = problem
    peers = {
        "JAX": compiled(jax_peers.viterbi, emissions, transitions, problem.kept),
        "numba": other_peers.numba_viterbi(problem),
    }
    return Row(
        f"{_named(emissions.shape)}{title} Viterbi",
        lambda: ssvm.Chain(emissions, transitions, mask=mask).viterbi().labels,
        peers | more,
    )


def _marginals(title: str, problem: Tagging) -> Row:
    emissions, transitions, *_ = problem

    def read_transitions() -> None:
        for _ in range(2 * (emissions.shape[1] - 1)):
            transitions.sum()

    return Row(
        f"{_named(emissions.shape)}{title} marginals",
        lambda: ssvm.Chain(emissions, transitions).marginals(),
        {"JAX": compiled(jax.grad(jax_peers.log_z), emissions, transitions, problem.kept)},
        limit=None if title else ("only reading the transitions at each step", read_transitions),
    )


def _likely(marginals: Tensor) -> Callable[[Any, Any], bool]:
    """Whether samples [B, n, T] take labels that are, on average, as probable as they should be."""

    def is_likely(labels: Any) -> bool:
        taken = marginals.gather(2, torch.tensor(np.asarray(labels)).long().mT)
        return bool((taken.mean() - marginals.square().sum(2).mean()).abs() < 0.01)

    return lambda ours, theirs: is_likely(ours) and is_likely(theirs)


def chain() -> Rows:
    for title, problem in [
        ("", problems.tagging((32, 300, 48))),
        ("", problems.tagging((32, 64, 9))),
        (" BIO, masked,", problems.tagging(_TAGGER, bio=True, holes=True, peak=8)),
    ]:
        yield _loss(title, problem)
        yield _viterbi(title, problem)


def peaked() -> Rows:
    for peak, noise in (15, 3), (30, 6), (60, 12), (100, 30):
        problem = problems.tagging(_TAGGER, True, True, peak, noise)
        yield _loss(f" BIO, masked, peak {peak},", problem)


def large() -> Rows:
    for frames, bins, reaches in (1000, 360, [None, 11]), (300, 1440, [None, 11, 87]):
        for reach in reaches:
            problem = problems.pitch(frames, bins, reach)
            title = "" if reach is None else f" band of {2 * reach + 1},"
            odds = problem.emissions[0].T.double().exp(), problem.transitions.double().softmax(1)
            tracker = partial(librosa.sequence.viterbi, *(x.numpy() for x in odds))
            yield _viterbi(title, problem, librosa=tracker)
            if reach != 87:
                yield _marginals(title, problem)
    yield _loss("", problems.tagging((16, 100, 360)))
    yield _loss("", problems.tagging((16, 50, 1440)))
    yield _loss(" BIO,", problems.tagging((16, 100, 361), bio=True, peak=8))


def queries() -> Rows:
    problem = problems.tagging(_TAGGER, bio=True, peak=4)
    emissions, tags, kept = problem.emissions, problem.tags, problem.kept
    transitions = problem.transitions.clamp_min(jax_peers.NEVER)
    scores = emissions, transitions
    right = one_hot(tags, _TAGGER[2]).bool()
    sets = right | (torch.rand(_TAGGER) < 0.3)
    student = emissions + torch.randn(_TAGGER)

    def learning(title: str, ours: Callable[..., Tensor], theirs: Any, *more: Tensor) -> Row:
        peer = compiled(theirs, *scores, kept, *more, learnt=2)
        call = with_gradients(lambda *x: ours(ssvm.Chain(*x)), *scores)
        return Row(f"{title} and gradient", call, {"JAX": peer})

    yield Row(
        "entropy",
        lambda: ssvm.Chain(*scores).entropy().sum(),
        {"JAX": compiled(jax_peers.entropy, *scores, kept)},
    )
    yield learning("entropy", lambda x: x.entropy().sum(), jax_peers.entropy)
    yield learning(
        "expected cost",
        lambda x: ssvm.mbr_loss(x, tags, "sum"),
        lambda *x: jax_peers.expectation(*x)[1],
        (~right).float(),
    )
    yield Row(
        "KL and the student's gradient",
        with_gradients(lambda x: ssvm.Chain(*scores).kl(ssvm.Chain(x, transitions)).sum(), student),
        {"JAX": compiled(jax_peers.divergence, student, *scores, kept, learnt=1)},
    )
    yield learning(
        "label sets' loss", lambda x: ssvm.cml_loss(x, sets, "sum"), jax_peers.set_loss, sets
    )
    yield Row(
        "16 samples",
        lambda: ssvm.Chain(*scores).sample(16).labels,
        {"JAX": compiled(partial(jax_peers.samples, 16), *scores)},
        _likely(ssvm.Chain(*scores).marginals()),
    )

    def score_alike(ours: Tensor, theirs: np.ndarray) -> bool:
        space = ssvm.Chain(*scores)
        paths = [x.unbind(1) for x in (ours, torch.from_numpy(theirs))]
        logs = [torch.stack([space.log_prob(x) for x in ranked]) for ranked in paths]
        return torch.allclose(*logs, atol=1e-3)

    lists = partial(other_peers.numba_nbest, emissions.numpy(), transitions.numpy().T.copy(), 10)
    yield Row(
        "10 best", lambda: ssvm.Chain(*scores).nbest(10).labels, {"numba": lists}, score_alike
    )
    varying = emissions, torch.randn(32, 127, 37, 37)
    yield Row(
        "transitions for each position, log Z and gradient",
        with_gradients(lambda *x: ssvm.Chain(*x).log_partition().sum(), *varying),
        {"JAX": compiled(jax_peers.log_z_by_position, *varying, learnt=2)},
    )


def _ctc_loss(shape: tuple[int, int, int], tokens: int, peak: float) -> Row:
    logits, text = problems.spelling(shape, tokens, peak)
    sizes = [shape[1]] * shape[0], [tokens] * shape[0]

    def in_jax(logits: Any, text: Any) -> Any:
        return optax.ctc_loss(logits, np.zeros(shape[:2]), text, np.zeros(text.shape)).sum()

    def in_torch(logits: Tensor) -> Tensor:
        return ctc_loss(logits.log_softmax(2).transpose(0, 1), text, *sizes, reduction="sum")

    return Row(
        f"{_named((*shape, tokens))} peak {peak}, CTC loss and gradient",
        with_gradients(lambda x: ssvm.cml_loss(ssvm.Ctc(x), ssvm.Transcript(text), "sum"), logits),
        {
            "optax": compiled(in_jax, logits, text, learnt=1),
            "torch": with_gradients(in_torch, logits),
        },
    )


def _alignment(frames: int, tokens: int) -> Row:
    logits, text = problems.spelling((1, frames, 32), tokens, 12)
    scores = logits.log_softmax(2)
    return Row(
        f"T={frames} U={tokens} forced alignment",
        lambda: ssvm.Ctc(scores).restrict(ssvm.Transcript(text)).viterbi().labels,
        {"torchaudio": lambda: forced_align(scores, text)[0]},
    )


def ctc() -> Rows:
    yield _ctc_loss((32, 500, 32), 100, 0)
    yield _ctc_loss((32, 500, 32), 100, 20)
    yield _ctc_loss((16, 250, 500), 60, 20)
    yield _ctc_loss((1, 3000, 32), 900, 20)
    for frames, tokens in (150, 30), (1500, 400), (15_000, 4000):
        yield _alignment(frames, tokens)
    logits, _ = problems.spelling((16, 250, 500), 60, 20)
    yield Row(
        f"{_named(logits.shape)} greedy decoding",
        lambda: ssvm.Ctc(logits).viterbi().labels,
        {"NumPy": partial(logits.numpy().argmax, 2), "torch": partial(logits.argmax, 2)},
    )

    def draw() -> Tensor:
        return torch.searchsorted(logits.softmax(2).cumsum(2), torch.rand(16, 250, 8)).mT

    marginals = torch.nn.functional.pad(logits.softmax(2), (0, 1))  # the peer can overshoot
    title = f"{_named(logits.shape)} 8 samples"
    yield Row(title, lambda: ssvm.Ctc(logits).sample(8).labels, {"torch": draw}, _likely(marginals))


def semi() -> Rows:
    scores = torch.randn(8, 300, 48), torch.randn(30, 48), torch.randn(48, 48)
    yield Row(
        "B=8 T=300 C=48 D=30 semi-Markov log Z and gradient",
        with_gradients(lambda *x: ssvm.SemiMarkov.from_frames(*x).log_partition().sum(), *scores),
        {"JAX": compiled(jax_peers.semi_markov_log_z, *scores, learnt=3)},
    )
    emissions, weights, zeros = torch.randn(16, 100, 200), torch.randn(30_000), torch.zeros(3000)
    arcs = problems.hmm_arcs(len(zeros), len(weights), 200)
    graph = partial(ssvm.Graph, arcs=arcs, weights=weights, start=zeros, end=zeros)
    yield Row(
        "B=16 T=100 S=3000 A=30000 graph's log Z and gradient",
        with_gradients(lambda x: graph(x).log_partition().sum(), emissions),
        {"SciPy": other_peers.scipy_hmm(emissions, arcs, weights, len(zeros))},
    )


def _crfsuite(words: int, tags: int) -> tuple[Call, Tensor, Tensor]:
    """A small trained tagger's call on one sentence, and its scores there."""
    random = np.random.default_rng(0)

    def sentence() -> tuple[list[list[str]], list[str]]:
        right = random.integers(tags, size=words)
        seen = (right + (random.random(words) < 0.3)) % tags
        return [[f"w{x}", f"s{random.integers(30)}"] for x in seen], list(map(str, right))

    trainer = pycrfsuite.Trainer(params={"max_iterations": 20}, verbose=False)
    for _ in range(100):
        trainer.append(*sentence())
    tagger = pycrfsuite.Tagger()
    with tempfile.NamedTemporaryFile() as file:
        trainer.train(file.name)
        tagger.open(file.name)
    learnt, names, (features, _) = tagger.info(), list(map(str, range(tags))), sentence()
    emissions = [
        [sum(learnt.state_features.get((x, name), 0.0) for x in word) for name in names]
        for word in features
    ]
    transitions = [[learnt.transitions.get((a, b), 0.0) for b in names] for a in names]
    call = partial(tagger.tag, pycrfsuite.ItemSequence(features))
    return call, torch.tensor([emissions]), torch.tensor(transitions)


def sentence() -> Rows:
    tag, emissions, transitions = _crfsuite(20, 9)
    peers = {"CRFsuite": lambda: np.array(tag(), np.int64)}
    yield Row("20 words, Chain", lambda: ssvm.Chain(emissions, transitions).viterbi().labels, peers)
    layer = ssvm.ChainLayer(9).requires_grad_(False).eval()
    layer.transitions.copy_(transitions)
    yield Row("20 words, ChainLayer", lambda: layer.decode(emissions).labels, peers)
