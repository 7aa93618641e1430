"""Times the searches beside their peers, after checking that the answers agree.

    pip install -e '.[bench]'
    python scripts/benchmarks/searches.py [SUITE ...] [--device cuda] [--threads N ...]

Each figure is the median of repeated calls through the public interface, in milliseconds.
"""

import argparse
import itertools
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import ssvm_torch as ssvm

CHAIN_SHAPES = [(32, 300, 48), (32, 300, 144), (32, 64, 9), (1, 100_000, 48)]
UNEVEN_SHAPES = [(32, 300, 48, True), (32, 64, 9, True), (31, 299, 49), (29, 63, 11)]
GRAPH_SHAPES = [(4, 100, 100, 500, 2000), (16, 100, 500, 10_000, 40_000)]
THREADS = [1, 2]
MASK_SHAPES = [(32, 64, 9), (32, 300, 48)]
CTC_SHAPES = [(32, 500, 32, 100), (16, 250, 500, 60), (8, 200, 5000, 40), (32, 200, 5000, 40)]
Calls = dict[str, Callable[[], object]]


def wait() -> None:
    if torch.get_default_device().type == "cuda":
        torch.cuda.synchronize()


def milliseconds(*calls: Callable[[], object], rounds: int = 7, budget: float = 5.0) -> list[float]:
    """The calls take turns, so that a change in the machine's speed touches them all.

    A turn repeats its call for 0.1 s. A call gets no more turns once it has used its `budget`.
    """
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            turn = time.perf_counter()
            while sum(own) < budget and (start := time.perf_counter()) < turn + 0.1:
                call()
                wait()
                own.append(time.perf_counter() - start)
    return [1000 * statistics.median(own) for own in times]


def compare(title: str, calls: Calls) -> None:
    """The first call is ours."""
    for threads in THREADS:
        torch.set_num_threads(threads)
        ours, *theirs = milliseconds(*calls.values())
        peers = (
            f"{name} {x:.2f} ({x / ours:.1f}x)"
            for name, x in zip([*calls][1:], theirs, strict=True)
        )
        print(f"{title}, {threads} thread(s): ours {ours:.3f}; {'; '.join(peers)}", flush=True)


def gradients(value: Callable[[], Tensor], *leaves: Tensor) -> list[Tensor | None]:
    for leaf in leaves:
        leaf.grad = None
    value().backward()
    return [leaf.grad for leaf in leaves]


def chain(batch: int, frames: int, labels: int, ragged: bool = False) -> None:
    """Ragged sequences have from half to all of the frames, in a random order."""
    from hmmlearn import _hmmc
    from torchcrf import CRF

    # hmmlearn is timed on its compiled core alone, with inputs already in the form it wants.
    emissions = torch.randn(batch, frames, labels, requires_grad=True)
    reference = torch.randint(labels, (batch, frames))
    crf = CRF(labels, batch_first=True)
    with torch.no_grad():
        crf.transitions.copy_(torch.randn(labels, labels).log_softmax(1))
        crf.start_transitions.copy_(torch.randn(labels).log_softmax(0))
        crf.end_transitions.zero_()
    leaves = emissions, crf.transitions
    first, steps = (
        x.detach().double().exp().cpu().numpy() for x in (crf.start_transitions, crf.transitions)
    )
    shares = torch.linspace(1, 0.5 if ragged else 1, batch)[torch.randperm(batch)]
    sizes = (frames * shares).long()
    lengths, kept = (sizes, torch.arange(frames) < sizes[:, None]) if ragged else (None, None)
    rows = zip(emissions.detach().double().cpu().numpy(), sizes.tolist(), strict=True)
    logs = [x[:size] for x, size in rows]

    def space() -> ssvm.Chain:
        return ssvm.Chain(
            emissions, crf.transitions, lengths, crf.start_transitions, crf.end_transitions
        )

    def crf_loss() -> Tensor:
        return -crf(emissions, reference, kept, reduction="mean")

    def hmm_viterbi() -> list[tuple[float, np.ndarray]]:
        return [_hmmc.viterbi(first, steps, x) for x in logs]

    def hmm_sums() -> list[tuple[float, np.ndarray, np.ndarray]]:
        """With rescaling, the faster of hmmlearn's two implementations."""
        results = []
        for x in map(np.exp, logs):
            total, forward, scales = _hmmc.forward_scaling(first, steps, x)
            backward = _hmmc.backward_scaling(first, steps, x, scales)
            counts = _hmmc.compute_scaling_xi_sum(forward, steps, backward, x)
            posteriors = forward * backward
            results.append((total, posteriors / posteriors.sum(1, keepdims=True), counts))
        return results

    close = partial(assert_close, check_dtype=False, rtol=1e-3, atol=1e-3)
    with torch.no_grad():
        best = space().viterbi()
        close(best.score, torch.tensor([score for score, _ in hmm_viterbi()]), rtol=1e-6)
        decoded = pad_sequence(list(map(torch.tensor, crf.decode(emissions, kept))), True)
        close(best.score, space().restrict(decoded).viterbi().score)
        close(ssvm.cml_loss(space(), reference), crf_loss())
    totals, posteriors, counts = (list(map(torch.tensor, x)) for x in zip(*hmm_sums(), strict=True))
    totals, posteriors = torch.stack(totals), pad_sequence(posteriors, True)
    close(space().log_partition(), totals, rtol=1e-6)
    close(gradients(lambda: space().log_partition().sum(), *leaves), [posteriors, sum(counts)])

    title = f"B={batch} T={frames} C={labels}{' ragged' * ragged}"
    decoding = {
        "ours": lambda: space().viterbi(),
        "pytorch-crf": lambda: crf.decode(emissions, kept),
    }
    with torch.no_grad():
        compare(f"{title} viterbi", decoding | {"hmmlearn": hmm_viterbi})
    learning: Calls = {
        "ours": partial(gradients, lambda: ssvm.cml_loss(space(), reference), *leaves),
        "pytorch-crf": partial(gradients, crf_loss, *leaves),
        "hmmlearn": hmm_sums,
    }
    if frames > 10_000:  # its backward pass fills a [T, B, C] tensor for every frame
        del learning["pytorch-crf"]
        learning["pytorch-crf, forward only"] = lambda: crf(emissions, reference)
    compare(f"{title} cml + backward", learning)


def mask(batch: int, frames: int, labels: int) -> None:
    """A mask with a quarter of its frames skipped, against lengths that keep as many."""
    kept = torch.rand(batch, frames) < 0.75
    emissions, reference = torch.randn(batch, frames, labels), torch.randint(labels, kept.shape)
    transitions = torch.randn(labels, labels, requires_grad=True)
    order = (~kept).long().argsort(dim=1, stable=True)  # the kept frames first
    packed = emissions.take_along_dim(order[..., None], 1)

    def calls(emissions: Tensor, reference: Tensor, **frames: Tensor) -> Calls:
        leaves = emissions.requires_grad_(), transitions
        space = partial(ssvm.Chain, *leaves, **frames)
        learn = partial(gradients, lambda: ssvm.cml_loss(space(), reference), *leaves)
        return {"viterbi": lambda: space().viterbi().score, "cml + backward": learn}

    masked = calls(emissions, reference, mask=kept)
    cut = calls(packed, reference.gather(1, order), lengths=kept.sum(1))
    assert_close(masked["viterbi"](), cut["viterbi"]())
    assert_close(masked["cml + backward"]()[1], cut["cml + backward"]()[1])
    for name, threads in itertools.product(masked, THREADS):
        torch.set_num_threads(threads)
        with torch.set_grad_enabled(name != "viterbi"):
            ours, plain = milliseconds(masked[name], cut[name])
        title = f"B={batch} T={frames} C={labels} {name}, {threads} thread(s)"
        print(
            f"{title}: mask {ours:.3f}; lengths {plain:.3f} ({ours / plain - 1:+.0%})", flush=True
        )


def chain_calls(batch: int, frames: int) -> Calls:
    leaves = [torch.randn(x, requires_grad=True) for x in [(batch, frames, 48), (48, 48)]]
    reference, space = torch.randint(48, (batch, frames)), partial(ssvm.Chain, *leaves)
    learn = partial(gradients, lambda: ssvm.cml_loss(space(), reference), *leaves)
    return {"viterbi": torch.no_grad()(lambda: space().viterbi()), "cml + backward": learn}


def long(frames: int = 100_000) -> None:
    """One sequence on two threads, against the same on one."""

    def on(threads: int, call: Callable[[], object]) -> None:
        torch.set_num_threads(threads)
        call()

    for name, call in chain_calls(1, frames).items():
        one, two = milliseconds(partial(on, 1, call), partial(on, 2, call), rounds=21)
        times = f"1 thread {one:.2f}; 2 threads {two:.2f} ({one / two:.2f}x)"
        print(f"B=1 T={frames} C=48 {name}: {times}", flush=True)


def scaling() -> None:
    torch.set_num_threads(2)
    for batch, frames in [(32, 300), (1, 10_000)]:
        few, many = chain_calls(batch, frames), chain_calls(batch, 10 * frames)
        for name in few:
            short, long = milliseconds(few[name], many[name])
            title = f"B={batch} T={frames} to {10 * frames} {name}"
            print(f"{title}: {short:.2f} to {long:.2f} ({long / short:.1f}x)")


def plain_semi_markov(
    emissions: Tensor, durations: Tensor, transitions: Tensor, best: bool
) -> Tensor:
    """The best score or log Z, by the factored O(T (D C + C^2)) recursion in PyTorch alone.

    Prefix sums stand for the emissions of a segment, and the log-sum over labels is one matrix
    product. No backtrace is made, which favours this side.
    """
    longest, factors, by_age = len(durations), transitions.exp(), durations[:, None]
    window = emissions.new_zeros(1, len(emissions), emissions.shape[2])  # newest start first
    for prefix in emissions.cumsum(1).unbind(1):
        terms = window + by_age[: len(window)]
        leave = (terms.amax(0) if best else terms.logsumexp(0)) + prefix
        if best:
            enter = (leave[:, :, None] + transitions).amax(1)
        else:
            top = leave.detach().amax(1, keepdim=True)
            enter = ((leave - top).exp() @ factors).log() + top
        window = torch.cat([(enter - prefix)[None], window[: longest - 1]])
    return leave.amax(1) if best else leave.logsumexp(1)


def semi_markov(batch: int = 8, frames: int = 300, longest: int = 30, labels: int = 48) -> None:
    from flash_semicrf import semi_crf_streaming_forward

    shapes = (batch, frames, labels), (longest, labels), (labels, labels)
    leaves = emissions, durations, transitions = [
        torch.randn(x, requires_grad=True) for x in shapes
    ]
    space, lengths = partial(ssvm.SemiMarkov.from_frames, *leaves), torch.full((batch,), frames)

    def ours(best: bool, start: Tensor | None = None) -> Tensor:
        return space(start=start).viterbi().score if best else space(start=start).log_partition()

    def flash(best: bool) -> Tensor:
        sums = torch.nn.functional.pad(emissions.cumsum(1), (0, 0, 1, 0))
        semiring = "max" if best else "log"
        return semi_crf_streaming_forward(sums, transitions, durations, lengths, longest, semiring)

    def learn(total: Callable[[bool], Tensor]) -> list[Tensor | None]:
        return gradients(lambda: total(False).sum(), *leaves)

    plain, close = partial(plain_semi_markov, *leaves), partial(assert_close, rtol=1e-5, atol=1e-2)
    with torch.no_grad():
        # flash-semicrf enters the first segment from every label, which is a start score here.
        for best, start in [(True, transitions.amax(0)), (False, transitions.logsumexp(0))]:
            close(ours(best), plain(best))
            close(ours(best, start), flash(best))
    close(learn(ours), learn(plain), rtol=1e-3)
    totals = {"ours": ours, "plain PyTorch": plain, "flash-semicrf": flash}
    title = f"B={batch} T={frames} D={longest} C={labels}"
    with torch.no_grad():
        compare(f"{title} viterbi", {name: partial(f, True) for name, f in totals.items()})
    compare(f"{title} log Z + backward", {name: partial(learn, f) for name, f in totals.items()})


def ctc(batch: int, frames: int, labels: int, tokens: int) -> None:
    """The sequences have from half to all of the frames and tokens."""
    logits = torch.randn(batch, frames, labels, requires_grad=True)
    targets, shares = torch.randint(1, labels, (batch, tokens)), torch.linspace(1, 0.5, batch)
    lengths, sizes = (frames * shares).long(), (tokens * shares).long()
    ready = logits.detach().log_softmax(2).transpose(0, 1).contiguous().requires_grad_()

    def ours() -> Tensor:
        transcript = ssvm.Transcript(targets, sizes)
        return ssvm.cml_loss(ssvm.Ctc(logits, lengths), transcript, reduction="sum")

    def alone(log_probs: Tensor) -> Tensor:
        return torch.nn.functional.ctc_loss(log_probs, targets, lengths, sizes, reduction="sum")

    def theirs(dtype: torch.dtype = torch.float32) -> Tensor:
        return alone(logits.log_softmax(2, dtype=dtype).transpose(0, 1))

    exact = partial(theirs, torch.float64)
    assert_close(ours(), exact().float())
    assert_close(gradients(ours, logits), gradients(exact, logits))
    learning: Calls = {
        "ours": partial(gradients, ours, logits),
        "log_softmax and ctc_loss": partial(gradients, theirs, logits),
        "ctc_loss alone": partial(gradients, partial(alone, ready), ready),
    }
    compare(f"B={batch} T={frames} C={labels} U={tokens} ctc + backward", learning)


def graph(batch: int, frames: int, labels: int, states: int, count: int) -> None:
    """Against the same recursion in PyTorch alone, as a scatter over the arcs at each frame."""
    emissions = torch.randn(batch, frames, labels, requires_grad=True)
    source, label = torch.randint(states, (count,)), torch.randint(labels, (count,))
    target, weights, start = torch.arange(count) % states, torch.randn(count), torch.zeros(states)
    arcs = torch.stack([source, target, label], 1)

    def ours() -> Tensor:
        return ssvm.Graph(emissions, arcs, weights, start=start).log_partition().sum()

    def plain() -> Tensor:
        reach, total, odds = start.exp().expand(batch, -1), torch.zeros(batch), weights.exp()
        for frame in emissions.exp().unbind(1):
            terms = reach.index_select(1, source) * frame.index_select(1, label) * odds
            reach = torch.zeros_like(reach).index_add(1, target, terms)
            mass = reach.sum(1)
            reach, total = reach / mass[:, None], total + mass.log()
        return total.sum()

    learning: Calls = {
        name: partial(gradients, f, emissions)
        for name, f in [("ours", ours), ("plain PyTorch", plain)]
    }
    assert_close(*(f() for f in learning.values()), rtol=1e-3, atol=1e-4)
    compare(f"B={batch} T={frames} S={states} A={count} log Z + backward", learning)


def hour() -> None:
    """Needs a process of its own, since it reads the peak of the memory."""

    def peak() -> float:
        if torch.get_default_device().type == "cuda":
            return torch.cuda.max_memory_allocated() / 2**20
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    from_frames, before = ssvm.SemiMarkov.from_frames, peak()
    leaves = [
        torch.randn(shape, requires_grad=True) for shape in [(1, 360_000, 48), (30, 48), (48, 48)]
    ]
    start = time.perf_counter()
    from_frames(*leaves).log_partition().sum().backward()
    wait()
    seconds, used = time.perf_counter() - start, peak() - before
    with torch.no_grad():
        error = (
            (from_frames(*(x.double() for x in leaves)).marginals() - leaves[0].grad).abs().max()
        )
    print(
        f"T=360000 D=30 C=48: {seconds:.1f} s, {used:.0f} MB, marginals off by {error:.1e} at most"
    )


def main() -> None:
    suites: Calls = {
        "hour": hour,
        "chain": lambda: list(itertools.starmap(chain, CHAIN_SHAPES)),
        "uneven": lambda: list(itertools.starmap(chain, UNEVEN_SHAPES)),
        "long": long,
        "mask": lambda: list(itertools.starmap(mask, MASK_SHAPES)),
        "scaling": scaling,
        "semi-markov": semi_markov,
        "ctc": lambda: list(itertools.starmap(ctc, CTC_SHAPES)),
        "graph": lambda: list(itertools.starmap(graph, GRAPH_SHAPES)),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"{', '.join(suites)}; default: all"
    )
    parser.add_argument(
        "--device", choices=["cpu", "cuda"], default="cpu", help="hmmlearn stays on the CPU"
    )
    parser.add_argument("--threads", type=int, nargs="+", default=THREADS, help="default: 1 2")
    arguments = parser.parse_args()
    if min(arguments.threads) < 1:
        parser.error("--threads must be at least 1")
    THREADS[:] = arguments.threads
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda: torch finds no GPU")
    chosen = arguments.suites or list(suites)
    if unknown := set(chosen) - set(suites):
        parser.error(f"there is no suite {unknown.pop()!r}")
    if len(chosen) > 1:
        options = ["--device", arguments.device, "--threads", *map(str, THREADS)]
        for name in chosen:
            subprocess.run([sys.executable, __file__, name, *options], check=True)
    else:
        torch.manual_seed(0)
        if arguments.device == "cuda":
            torch.set_default_device("cuda")
        warnings.filterwarnings("ignore", module="torchcrf")
        suites[chosen[0]]()


if __name__ == "__main__":
    main()
