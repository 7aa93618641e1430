"""What `Ctc` promises beyond the contract suite: torch's own loss, and its label sequences."""

import itertools
import math
from functools import partial

import emulation
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytorch_lightning import Trainer
from torch.nn.functional import ctc_loss
from torch.testing import assert_close
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.lightning import CmlModule, collate
from ssvm_torch.solvers import PassiveAggressive, Problem


def draw(frames, labels, tokens, blank=0, scale=1.0, dtype=torch.float64):
    """Logits, lengths and a transcript. The first sequence is whole, and the second shorter."""
    logits = (scale * torch.randn(2, frames, labels)).to(dtype).requires_grad_()
    targets = (blank + torch.randint(1, labels, (2, tokens))) % labels
    transcript = ssvm.Transcript(targets, torch.tensor([tokens, tokens // 2]))
    return logits, torch.tensor([frames, frames * 2 // 3]), transcript


def torch_losses(logits, lengths, transcript, blank=0, **options):
    log_probs = logits.double().log_softmax(2).transpose(0, 1)
    arguments = transcript.labels, lengths, transcript.lengths, blank % logits.shape[2]
    return ctc_loss(log_probs, *arguments, **{"reduction": "none"} | options)


def with_gradient(losses, logits):
    weights = torch.tensor([1.0, -0.5], dtype=losses.dtype)
    return losses.to(logits.dtype), torch.autograd.grad(losses, logits, weights)[0]


# The places of a transcript fill vectors of 2, 4 and 8, and its states a warp and a block.
@pytest.mark.parametrize("tokens", [0, 1, 3, 4, 7, 8, 15, 16, 128])
def test_the_loss_is_torchs(kernels, tokens):
    for labels, blank in [(2, 0), (3, 1), (8, -1), (17, 5)]:
        logits, lengths, transcript = draw(2 * tokens + 2, labels, tokens, blank)
        got = ssvm.cml_loss(ssvm.Ctc(logits, lengths, blank), transcript, reduction="none")
        wanted = torch_losses(logits, lengths, transcript, blank)
        assert wanted.isfinite().all()
        assert_close(with_gradient(got, logits), with_gradient(wanted, logits), atol=1e-9, rtol=0)


@pytest.mark.parametrize("scale", [1.0, 100.0])
@pytest.mark.parametrize("sizes", [(500, 32, 100), (100, 5000, 20), (4000, 30, 300)])
def test_float32_is_as_precise_as_torchs_float64(instruction_set, sizes, scale):
    logits, lengths, transcript = draw(*sizes, scale=scale, dtype=torch.float32)
    got = ssvm.cml_loss(ssvm.Ctc(logits, lengths), transcript, reduction="none")
    wanted = torch_losses(logits, lengths, transcript)
    assert_close(with_gradient(got, logits), with_gradient(wanted, logits), atol=2e-6, rtol=1e-6)


def test_a_large_gradient_waits_for_the_backward_pass():
    logits, lengths, transcript = draw(64, 2**16, 5, dtype=torch.float32)
    held = set()
    with torch.autograd.graph.saved_tensors_hooks(lambda x: held.add(x) or x, lambda x: x):
        got = ssvm.cml_loss(ssvm.Ctc(logits, lengths), transcript, reduction="none")
    assert {x.data_ptr() for x in held if x.shape == logits.shape} == {logits.data_ptr()}
    wanted = torch_losses(logits, lengths, transcript)
    assert_close(with_gradient(got, logits), with_gradient(wanted, logits))


def test_a_trained_networks_small_loss_survives_large_logits(kernels):
    frames = torch.randint(6, (2, 100)).repeat_interleave(3, 1)
    logits = (1000 + 14 * torch.eye(6)[frames] + torch.randn(2, 300, 6)).requires_grad_()
    space = ssvm.Ctc(logits)
    rows = space.collapse(frames)
    padded = torch.tensor([row + [1] * (100 - len(row)) for row in rows])
    transcript = ssvm.Transcript(padded, torch.tensor([len(row) for row in rows]))
    got = ssvm.cml_loss(space, transcript, reduction="none")
    wanted = torch_losses(logits, space.lengths, transcript)
    assert (wanted < 0.01).all()
    assert_close(with_gradient(got, logits), with_gradient(wanted, logits), atol=1e-5, rtol=0)


def test_a_doubled_label_needs_a_frame_more(kernels):
    logits, lengths = (
        torch.randn(2, 3, 3, dtype=torch.float64).requires_grad_(),
        torch.tensor([3, 2]),
    )
    transcript = ssvm.Transcript(torch.tensor([[2, 2], [2, 2]]), torch.tensor([2, 2]))
    loss = partial(ssvm.cml_loss, ssvm.Ctc(logits, lengths), transcript, "none")
    assert loss()[1] == math.inf
    wanted = with_gradient(torch_losses(logits, lengths, transcript, zero_infinity=True), logits)
    assert_close(with_gradient(loss(zero_infinity=True), logits), wanted)
    assert_close(with_gradient(loss(), logits)[1], wanted[1])


@pytest.mark.filterwarnings("ignore:.*on the CPU")
def test_derivatives_along_a_transcript(kernels):
    logits, lengths, _ = draw(6, 3, 3)
    transcript = ssvm.Transcript(torch.tensor([[1, 1, 2], [2, 1, 0]]), [3, 2])

    def function(x):
        space = ssvm.Ctc(x, lengths)
        own = space.restrict(transcript)
        losses = [f(space, transcript) for f in (ssvm.cml_loss, ssvm.softmax_margin_loss)]
        return *losses, own.log_partition(), own.marginals(), own.entropy()

    assert torch.autograd.gradcheck(function, logits, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, logits, fast_mode=True)


def test_the_loss_under_torch_func():
    logits, lengths, transcript = draw(6, 3, 2)

    def loss(x, length, labels, size):
        return ssvm.cml_loss(
            ssvm.Ctc(x[None], length[None]), ssvm.Transcript(labels[None], size[None])
        )

    batch = logits, lengths, transcript.labels, transcript.lengths
    wanted = torch.autograd.grad(torch_losses(logits, lengths, transcript).sum(), logits)[0]
    assert_close(torch.func.vmap(torch.func.grad(loss))(*batch), wanted)
    first, *rest = (x[0].detach() for x in batch)
    step, slope = 1e-5 * torch.randn_like(first), torch.func.grad(loss)
    change = (slope(first + step, *rest) - slope(first - step, *rest)) / 2
    hessian = torch.func.hessian(loss)(first, *rest)
    assert_close((hessian * step).sum((2, 3)), change, atol=1e-12, rtol=0)


def test_the_divergence_of_the_alignments_from_all_paths_is_the_loss():
    logits, lengths, transcript = draw(9, 4, 3)
    space, wanted = ssvm.Ctc(logits, lengths), torch_losses(logits, lengths, transcript)
    got = space.restrict(transcript).kl(space)
    assert_close(with_gradient(got, logits), with_gradient(wanted, logits))


@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_the_loss_reads_no_padding_and_keeps_a_nan_to_its_sequence(kernels, poison):
    logits, lengths, transcript = draw(9, 4, 4)

    def results(x, reference):
        x = x.detach().requires_grad_()
        return with_gradient(ssvm.cml_loss(ssvm.Ctc(x, lengths), reference, "none"), x)

    clean, dirty, labels = results(logits, transcript), logits.clone(), transcript.labels.clone()
    dirty[1, 6:], labels[1, 2:] = poison, torch.tensor([0, 2**40])
    assert_close(results(dirty, ssvm.Transcript(labels, [4, 2])), clean, atol=1e-14, rtol=0)
    dirty[0, 4, 0] = poison
    losses, gradient = results(dirty, transcript)
    assert losses[0].isnan()
    assert ssvm.Ctc(dirty, lengths).restrict(transcript).viterbi().score[0].isnan()
    assert (gradient[0] == 0).all()
    assert_close((losses[1], gradient[1]), (clean[0][1], clean[1][1]))


@pytest.mark.quick
def test_the_loss_compiles_as_one_graph():
    logits, lengths, transcript = draw(9, 4, 4)

    def losses(x):
        return layer(x, transcript, lengths)

    layer = ssvm.CtcLayer(reduction="none")
    got = torch.compile(losses, fullgraph=True, backend="aot_eager")(logits)
    assert_close(with_gradient(got, logits), with_gradient(losses(logits), logits))
    torch.compiler.reset()


@given(st.lists(st.integers(1, 2), max_size=3), st.integers(0, 1000))
def test_alignments_are_listed_drawn_and_trained(text, seed):
    """The restricted space against a list of its paths, with one of them as the reference."""
    logits = torch.randn(1, 6, 3, dtype=torch.float64, generator=torch.manual_seed(seed))
    every = torch.tensor(list(itertools.product(range(3), repeat=6)))
    spelt = [[c for c, _ in itertools.groupby(row) if c] for row in every.tolist()]
    paths = every[[row == text for row in spelt]]
    scores, order = logits[0, range(6), paths].sum(1).sort(descending=True)
    paths = paths[order]
    space = ssvm.Ctc(logits).restrict(ssvm.Transcript(torch.tensor([text], dtype=torch.int64)))
    assert space.collapse(every) == spelt
    assert torch.equal(space.nbest(len(paths)).labels[0], paths)
    assert space.collapse(space.nbest(len(paths) + 1)) == [[text] * len(paths) + [[]]]
    shares = (space.sample(2000).labels[0, :, None] == paths).all(2).double().mean(0)
    assert_close(shares, scores.softmax(0), atol=0.05, rtol=0)
    assert shares.sum() == pytest.approx(1)
    costs, reference = (paths != paths[-1]).sum(1), paths[-1:]
    assert_close(ssvm.hinge_loss(space, reference), (scores + costs).max() - scores[-1])
    soft = (scores + costs).logsumexp(0) - scores[-1]
    assert_close(ssvm.softmax_margin_loss(space, reference), soft)
    assert_close(ssvm.mbr_loss(space, reference), (scores.softmax(0) * costs).sum())


def test_token_spans(kernels):
    frames = torch.tensor([[2, 0, 0, 2, 0, 1, 1], [1, 1, 2, 2, 0, 0, 0]])
    space = ssvm.Ctc(torch.eye(3)[frames], [7, 4], blank=-1)
    aligned = space.restrict(ssvm.Transcript(torch.tensor([[0, 0, 1], [1, 7, 7]]), [3, 1]))
    assert space.token_spans(aligned.viterbi()) == [[(0, 1, 3), (0, 4, 5), (1, 5, 7)], [(1, 0, 2)]]
    assert space.collapse(space.viterbi()) == [[0, 0, 1], [1]]


def test_bad_arguments_are_named():
    logits = torch.zeros(2, 4, 3)
    for blank, error in [(3, ValueError), (-4, ValueError), (1.0, TypeError), (True, TypeError)]:
        with pytest.raises(error, match="blank"):
            ssvm.Ctc(logits, blank=blank)
    space = ssvm.Ctc(logits, blank=-1)
    for label, message in [(2, "2, which is the blank, in sequence 1"), (3, "3, outside 0 to 2")]:
        transcript = ssvm.Transcript(torch.tensor([[0, 1], [1, label]]))
        for use in (ssvm.cml_loss, ssvm.hinge_loss, lambda x, y: x.restrict(y).viterbi()):
            with pytest.raises(ValueError, match=f"reference.labels holds {message}"):
                use(space, transcript)
    with pytest.raises(ValueError, match="already has one"):
        ssvm.cml_loss(space.restrict(transcript), transcript)
    for path, error in [([[0]], TypeError), (logits, TypeError), (space.lengths, ValueError)]:
        with pytest.raises(error, match="path"):
            space.collapse(path)
    with pytest.raises(ValueError, match="criterion"):
        ssvm.CtcLayer(criterion="ctc")
    with pytest.raises(TypeError, match="margin"):
        ssvm.CtcLayer(margin=1.0)


@pytest.mark.parametrize("label", [0, 3, -1])
def test_a_cuda_kernel_gives_nan_for_a_blank_or_a_label_out_of_range(emulator, label):
    transcript = ssvm.Transcript(torch.tensor([[1, 2], [1, label]]))
    with emulation.emulating(emulator):
        losses = ssvm.cml_loss(ssvm.Ctc(torch.zeros(2, 4, 3)), transcript, "none")
    assert losses.isnan().tolist() == [False, True]


def spoken(count):
    """Each token is two frames of its own direction and one of silence. Many are doubled."""
    texts = [torch.randint(1, 3, (2 + i % 3,)) for i in range(count)]
    frames = [torch.stack([x, x, 0 * x], 1).flatten() for x in texts]
    return [(torch.eye(3)[y], ssvm.Transcript(x)) for x, y in zip(texts, frames, strict=True)]


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|val_dataloader)")
def test_a_lightning_module_trains_and_counts_doubled_labels():
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", max_epochs=10, enable_model_summary=False, **quiet)

    def error(module, pairs):
        batches = DataLoader(pairs, 4, collate_fn=collate)
        return trainer.validate(module, batches, verbose=False)[0]["val/error"]

    pairs, optimizer = spoken(12), partial(torch.optim.Adam, lr=0.2)
    module = CmlModule(torch.nn.Linear(3, 3), ssvm.CtcLayer(), optimizer=optimizer)
    assert error(module, pairs) > 0
    trainer.fit(module, DataLoader(pairs, 4, collate_fn=collate))
    assert error(module, pairs) == 0
    merged = torch.eye(3)[[1, 1, 0, 2, 0, 2]], ssvm.Transcript(torch.tensor([1, 1, 2, 2]))
    assert error(module, [merged]) == 25


def test_an_online_solver_measures_edits_between_collapsed_paths():
    def distance(text):
        model, transcript = torch.nn.Linear(3, 3, bias=False), ssvm.Transcript(torch.tensor([text]))
        torch.nn.init.eye_(model.weight)
        frames = torch.eye(3)[None, [1, 1, 1, 0, 2, 0]]
        problem = Problem(model, lambda _: (ssvm.Ctc(model(frames)), transcript), size=1)
        solver = PassiveAggressive(problem, distance="edits")
        solver.step()
        return solver.report()["distance"]

    assert [distance(text) for text in ([1, 2], [1, 1, 2], [2], [1, 1, 2, 2])] == [0, 1, 1, 2]


@pytest.mark.parametrize("labels", [1, 2, 16, 17, 100])
def test_greedy_decoding_takes_the_first_best_label(instruction_set, labels):
    logits = torch.randint(4, (4, 37, labels)).float()
    logits[1, 20, -1], logits[2, 36], logits[3, 33:] = math.nan, -math.inf, math.nan
    found = ssvm.Ctc(logits, [37, 37, 37, 33]).viterbi()
    assert torch.equal(found.labels[0], logits[0].argmax(1))
    assert torch.equal(found.labels[3, :33], logits[3, :33].argmax(1))
    assert found.score[0] == logits[0].amax(1).sum()
    assert found.score[1].isnan() and found.score[2] == -math.inf
    assert (found.labels[1:3] == -1).all()
