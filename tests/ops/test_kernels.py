"""The vectorised kernels against plain float64 loops, at sizes that enumeration cannot reach."""

import math
import re
import subprocess
import sys

import pytest
import torch
from enumeration import log_sum
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.ops import native


def loop(emissions, durations, transitions, reduce):
    """One sequence, straight from the definition."""
    entering, leave = [torch.zeros_like(emissions[0])], None
    for t in range(len(emissions)):
        spans = range(min(len(durations), t + 1))
        terms = [entering[t - d] + emissions[t - d : t + 1].sum(0) + durations[d] for d in spans]
        leave = reduce(torch.stack(terms), 0)
        entering.append(reduce(leave[:, None] + transitions, 0))
    return reduce(leave, 0)


ANSWERS = {}  # by the inputs' hash, since each instruction set is given the same ones


def answers(wide):
    """The loop's totals, its best scores and the totals' gradients."""
    key = tuple((x.shape, hash(x.detach().numpy().tobytes())) for x in wide)
    if key not in ANSWERS:
        totals = torch.stack([loop(x, *wide[1:], log_sum) for x in wide[0]])
        with torch.no_grad():
            best = torch.stack([loop(x, *wide[1:], torch.amax) for x in wide[0]])
        ANSWERS[key] = totals.detach(), best, torch.autograd.grad(totals.sum(), wide)
    return ANSWERS[key]


def check(emissions, transitions, durations=None, atol=2e-4):
    chain = durations is None
    inputs = [emissions, torch.zeros(1, len(transitions)) if chain else durations, transitions]
    wide = [x.double().requires_grad_() for x in inputs]
    totals, best, wanted = answers(wide)
    assert totals.isfinite().all()
    for dtype, tolerance in [(torch.float32, atol), (torch.float64, 1e-8)]:
        leaves = [x.detach().to(dtype).requires_grad_() for x in wide]
        space = ssvm.Chain(leaves[0], leaves[2]) if chain else ssvm.SemiMarkov.from_frames(*leaves)
        close = {"atol": tolerance, "check_dtype": False}
        assert_close(space.viterbi().score, best, rtol=tolerance / 100, **close)
        assert_close(space.log_partition(), totals, rtol=tolerance / 100, **close)
        used = slice(None, None, 2 if chain else 1)
        got = torch.autograd.grad(space.log_partition().sum(), leaves[used])
        assert_close(got, wanted[used], rtol=tolerance, **close)


@pytest.mark.parametrize("labels", [1, 3, 4, 5, 8, 15, 16, 17, 48, 65, 144, 200])
def test_every_vector_remainder(instruction_set, labels):
    check(torch.randn(3, 60, labels), torch.randn(labels, labels))
    check(torch.randn(2, 25, labels), torch.randn(labels, labels), torch.randn(7, labels))


def test_thousands_of_labels(instruction_set):
    check(torch.randn(1, 4, 2003), torch.randn(2003, 2003))


def test_the_benchmarked_sizes(instruction_set):
    check(3 * torch.randn(2, 300, 48), torch.randn(48, 48))
    check(torch.randn(1, 150, 48), torch.randn(48, 48), torch.randn(30, 48))


@pytest.mark.parametrize("gap", [120.0, 900.0])
@pytest.mark.parametrize("longest", [None, 3])
def test_a_path_far_below_the_best_that_wins_later(instruction_set, gap, longest):
    """Two groups of labels that never mix. The first leads by more than a float's range."""
    group = torch.arange(37) < 19
    transitions = torch.randn(37, 37).masked_fill(group[:, None] != group, -math.inf)
    emissions = torch.randn(2, 20, 37)
    emissions[:, :5, ~group] -= gap
    emissions[:, 15:, group] -= gap + 0.2
    check(emissions, transitions, longest and torch.randn(longest, 37), atol=2e-3)


def test_gaussian_scores_on_a_left_to_right_model(instruction_set):
    step = torch.arange(40) - torch.arange(40)[:, None]
    transitions = torch.randn(40, 40).masked_fill((step != 0) & (step != 1), -math.inf)
    check(-80 * torch.randn(2, 70, 40).square(), transitions, atol=2e-3)


def test_transitions_that_underflow(instruction_set):
    check(100 * torch.randn(2, 40, 21), 300 * torch.randn(21, 21), atol=2e-3)


def test_a_label_that_leads_for_longer_than_any_segment(instruction_set):
    """Its bound leaves its real segments behind by the cost of a segment each time."""
    emissions, durations = torch.randn(1, 120, 11), torch.randn(3, 11) - 30
    emissions[:, 10:100, 4] += 40
    durations[0, :5] = -math.inf
    check(emissions, torch.randn(11, 11), durations, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_long_segments_win_where_they_should(instruction_set, seed):
    """Whole numbers, so that the search that stops early must also break ties as the full one."""
    torch.manual_seed(seed)
    emissions, transitions = (
        torch.randint(4, (3, 90, 19)).float(),
        torch.randint(3, (19, 19)).float(),
    )
    durations = torch.randint(3, (21, 19)) - 4.0 * seed
    durations[torch.rand(21, 19) < 0.3] = -math.inf
    durations[17, 5] = 120
    emissions[:, 30:44, 2] += 3
    emissions[torch.rand(3, 90, 19) < 0.02] = -math.inf
    space = ssvm.SemiMarkov.from_frames(emissions, durations, transitions)
    full = space._plus({"segments": torch.zeros(3, 90, 21, 19)})
    assert_close([*space.viterbi()][:3], [*full.viterbi()][:3], atol=0, rtol=0)
    assert torch.equal(space.nbest(5).score, full.nbest(5).score)
    assert not space.viterbi().starts[:, 1:].unfold(1, 10, 1).any(2).all()


@pytest.mark.parametrize("gap", [0.0, 600.0, 2000.0])
def test_a_graph_whose_best_path_falls_far_behind(instruction_set, gap):
    group = torch.arange(6) < 3
    transitions = torch.randn(6, 6).double().masked_fill(group[:, None] != group, -math.inf)
    emissions = torch.randn(2, 60, 6, dtype=torch.float64)
    emissions[:, 10:15, ~group] -= gap / 5
    emissions[:, 20:25, group] -= gap / 5 + 0.2
    source, target = transitions.isfinite().nonzero().T
    arcs, start = torch.stack([source, target, source], 1), torch.zeros(6).double()
    graph = ssvm.Graph(emissions, arcs, transitions[source, target], start=start)
    chain = ssvm.Chain(emissions, transitions, end=transitions.logsumexp(1))
    for question in ("log_partition", "marginals"):
        assert_close(getattr(graph, question)(), getattr(chain, question)(), atol=1e-10, rtol=0)


def test_a_long_sequence_keeps_its_precision(instruction_set):
    inputs = torch.randn(1, 40_000, 6) - 50, torch.randn(9, 6), torch.randn(6, 6)
    single = ssvm.SemiMarkov.from_frames(*inputs)
    double = ssvm.SemiMarkov.from_frames(*(x.double() for x in inputs))
    assert_close(single.marginals(), double.marginals().float(), atol=2e-5, rtol=0)
    assert_close(single.log_partition(), double.log_partition().float(), atol=0, rtol=1e-7)


@pytest.mark.parametrize("size", [15, 16, 17, 40])
def test_a_long_transcript_equals_ctc_without_blanks(instruction_set, size):
    emissions = torch.randn(1, 90, 50, dtype=torch.float64)
    text = 1 + torch.randperm(49)[None, :size]
    space = ssvm.Chain(emissions, torch.zeros(50, 50)).restrict(ssvm.Transcript(text))
    no_blank = emissions.index_fill(2, torch.tensor([0]), -math.inf).transpose(0, 1)
    ctc = torch.nn.functional.ctc_loss(no_blank, text, [90], [size], reduction="none")
    assert_close(space.log_partition(), -ctc)
    assert_close(space.marginals().sum(2), torch.ones(1, 90, dtype=torch.float64))
    assert space.viterbi().labels[0].unique_consecutive().tolist() == text[0].tolist()


def test_one_frame_segments_are_a_chain(instruction_set):
    emissions, joins = (
        torch.randn(3, 40, 19),
        (torch.randn(19, 19), [40, 7, 0], *torch.randn(2, 19)),
    )
    chain, labels = ssvm.Chain(emissions, *joins), torch.randint(19, (3, 40))
    for space in (
        ssvm.SemiMarkov(emissions[:, :, None], *joins),
        ssvm.SemiMarkov.from_frames(emissions, torch.zeros(1, 19), *joins),
    ):
        assert torch.equal(space.nbest(4).labels, chain.nbest(4).labels)
        for question in ("log_partition", "marginals", "entropy"):
            assert_close(getattr(space, question)(), getattr(chain, question)())
        for loss in (ssvm.hinge_loss, ssvm.softmax_margin_loss, ssvm.mbr_loss):
            assert_close(loss(space, labels), loss(chain, labels))


def test_segment_marginals_add_up_to_frame_marginals():
    space = ssvm.SemiMarkov.from_frames(
        torch.randn(2, 9, 3), torch.randn(4, 3), torch.randn(3, 3), [9, 6]
    )
    segments, frames = space.segment_marginals(), torch.zeros(2, 13, 3)
    for t in range(9):
        for d in range(4):
            frames[:, t : t + d + 1] += segments[:, t, d, None]
    assert_close(frames[:, :9], space.marginals())
    assert (frames[:, 9:] == 0).all()


def test_threads_change_nothing():
    space, before = ssvm.Chain(torch.randn(9, 50, 20), torch.randn(20, 20)), torch.get_num_threads()
    try:
        results = [(torch.set_num_threads(n), space.marginals())[1] for n in (1, 3)]
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.parametrize(
    ("lengths", "error"),
    [([3, 6], ValueError), ([-1, 2], ValueError), ([3], ValueError), (torch.ones(2), TypeError)],
)
def test_bad_lengths_are_named(lengths, error):
    with pytest.raises(error, match="lengths"):
        ssvm.Chain(torch.zeros(2, 5, 3), torch.zeros(3, 3), lengths)


def test_the_default_compiler_with_changing_shapes(monkeypatch):
    from torch._inductor import config

    # Trying each instruction set for its own code, and precompiling headers, would take longest.
    monkeypatch.setattr(config.cpp, "vec_isa_ok", False)
    if hasattr(config, "cpp_cache_precompile_headers"):
        monkeypatch.setattr(config, "cpp_cache_precompile_headers", False)

    def loss(emissions, transitions, labels):
        return ssvm.softmax_margin_loss(ssvm.Chain(emissions.tanh(), transitions), labels)

    compiled = torch.compile(loss, fullgraph=True, dynamic=True)
    for batch, frames in [(2, 5), (4, 7)]:
        leaves = torch.randn(batch, frames, 3).requires_grad_(), torch.randn(3, 3).requires_grad_()
        labels = torch.randint(3, (batch, frames))
        assert_close(*(torch.autograd.grad(f(*leaves, labels), leaves) for f in (compiled, loss)))


@pytest.mark.parametrize(
    ("program", "also_absent"),
    [
        ("import ssvm_torch as s; s.Chain, s.hinge_loss, s.SemiMarkovLayer(2, 2)", []),
        ("import ssvm_torch.cli as c; c.make_parser().format_help()", ["torch"]),
    ],
)
def test_imports_stay_light(program, also_absent):
    listing = [sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"]
    loaded = set(subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split())
    assert "ssvm_torch" in loaded
    assert not loaded & {"pytorch_lightning", "hydra", "torchaudio", *also_absent}


def test_doctor_finds_a_fault_in_the_baseline(command, monkeypatch):
    kernel = native.kernel

    def faulty(search):
        def run(query, scores, *rest):
            emissions = scores["emissions"]
            if emissions.dtype == torch.float32 and emissions.shape[2] > 16:
                scores = scores | {"emissions": emissions.roll(1, 2)}
            kernel(search)(query, scores, *rest)

        return run

    monkeypatch.setattr(native, "kernel", faulty)
    assert re.search(r"self-test baseline +FAILED", command("doctor", status=1).out)


@pytest.mark.skipif(len(native.INSTRUCTION_SETS) < 2, reason="there is one instruction set")
def test_doctor_says_how_to_turn_off_a_set_that_is_wrong(command, monkeypatch):
    """The fault lies past the first vector, where a problem small enough to list does not look."""
    wrong, kernel = native.INSTRUCTION_SETS[0], native.kernel

    def faulty(search):
        def run(query, scores, *rest):
            if native.instruction_set() == wrong and scores["emissions"].shape[2] > 16:
                scores = scores | {"emissions": scores["emissions"].roll(1, 2)}
            kernel(search)(query, scores, *rest)

        return run

    monkeypatch.setattr(native, "kernel", faulty)
    with native.using(wrong):
        printed = command("doctor", status=1).out
    assert re.search(rf"self-test {wrong} +FAILED: differs from baseline", printed)
    assert f"turn {wrong} off: export SSVM_INSTRUCTION_SET={native.INSTRUCTION_SETS[1]}" in printed
