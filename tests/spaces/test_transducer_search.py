"""A transducer's searches and losses over transcripts, beside a list of all the short ones."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.spaces.edits import edit_distance

FRAMES, LONGEST = [4, 2, 1], 4


class Networks(torch.nn.Module):
    def __init__(self, blank=0):
        super().__init__()
        self.embedding = torch.nn.Embedding(2 if blank < 0 else 3, 3)  # a last blank needs no row
        self.rnn = torch.nn.GRU(3, 3, batch_first=True)
        self.encoded, self.blank = torch.nn.Parameter(1.5 * torch.randn(3, 4, 3)), blank
        self.double()

    def predictor(self, labels):
        return 3 * self.rnn(self.embedding(torch.nn.functional.pad(labels, (1, 0))))[0]

    def search(self, lengths=FRAMES, encoded=None):
        encoded = self.encoded if encoded is None else encoded
        return ssvm.TransducerSearch(
            encoded, self.predictor, torch.add, lengths, self.blank, LONGEST
        )

    def listed(self):
        """The transcripts, and their log probabilities [B, transcripts]."""
        tokens = [x for x in range(3) if x != self.blank % 3]
        texts = [list(x) for n in range(LONGEST + 1) for x in itertools.product(tokens, repeat=n)]
        said = (ssvm.Transcript(torch.tensor([x] * 3, dtype=torch.int64)) for x in texts)
        return texts, torch.stack([self.search().restrict(x).log_partition() for x in said], 1)


@pytest.mark.parametrize("blank", [0, 1, -1])
@pytest.mark.parametrize("gradients", [False, True])
def test_a_wide_beam_finds_the_most_probable_transcripts(blank, gradients):
    torch.manual_seed(blank + 1)
    networks = Networks(blank)
    texts, scores = networks.listed()
    with torch.set_grad_enabled(gradients):
        found, more = (networks.search().best_sequences(n, beam=16) for n in (5, 33))
    best, order = scores.topk(5)
    assert_close(found.score, best)
    assert found.score.requires_grad == gradients
    for b, k in itertools.product(range(3), range(5)):
        assert found.labels[b, k, : found.lengths[b, k]].tolist() == texts[order[b, k]]
    assert (more.score[:, 31:] == -math.inf).all()
    assert_close(more.score[:, :31], scores.sort(descending=True).values)
    assert_close(networks.search().viterbi().score, best[:, 0])


@pytest.mark.parametrize("seed", range(5))
def test_greedy_search_equals_a_loop_over_frames(seed):
    torch.manual_seed(seed)
    networks = Networks()
    found = networks.search().greedy()
    for b, frames in enumerate(FRAMES):
        tokens, score, t = [], 0, 0
        while t < frames:
            predicted = networks.predictor(torch.tensor([tokens], dtype=torch.int64))[0, -1]
            scores = (networks.encoded[b, t] + predicted).log_softmax(0)
            token = int(scores.argmax()) if len(tokens) < LONGEST else 0
            tokens, score, t = (
                tokens + [token] * (token > 0),
                score + scores[token],
                t + (token == 0),
            )
        assert found.labels[b][found.starts[b]].tolist() == tokens
        assert_close(found.score[b], score)


def test_the_losses_compare_the_transcript_with_its_rivals():
    networks, rows = Networks(), [[1, 1, 2], [], [2]]
    said = ssvm.Transcript(torch.tensor([[1, 1, 2], [9, 9, 9], [2, 0, 0]]), [3, 0, 1])
    texts, scores = networks.listed()
    own = scores[range(3), [texts.index(x) for x in rows]]
    costs = scores.new_tensor([[edit_distance(x, y) for y in texts] for x in rows])
    cost, search = ssvm.EditCost(nbest=31), networks.search()
    for got, want in [
        (ssvm.cml_loss(search, said, "none"), -own),
        (ssvm.hinge_loss(search, said, 2.0, "none", cost=cost), (scores + 2 * costs).amax(1) - own),
        (
            ssvm.softmax_margin_loss(search, said, reduction="none", cost=cost),
            (scores + costs).logsumexp(1) - own,
        ),
        (ssvm.mbr_loss(search, said, "none", cost=cost), (scores.softmax(1) * costs).sum(1)),
    ]:
        assert_close(got, want)
        weights = list(networks.parameters())
        assert_close(
            *(torch.autograd.grad(x.sum(), weights, retain_graph=True) for x in (got, want))
        )


def test_no_frames_padding_and_a_nan():
    networks = Networks()
    encoded = networks.encoded.detach().clone()
    encoded[1, 2:] = encoded[2, 0] = math.nan
    with torch.no_grad():
        found, clean = (networks.search([0, 2, 1], x).best_sequences(2) for x in (encoded, None))
    assert found.score[0].tolist() == [0, -math.inf]
    assert_close(found.score[1], clean.score[1])
    assert found.score[2].isnan().all()
    assert networks.search([0, 0, 0], encoded[:, :0]).greedy().labels.shape == (3, 0)
    assert networks.search([0, 0, 0], encoded[:, :0]).viterbi().labels.shape == (3, 0)


def test_what_is_lacking_raises():
    search, said = Networks().search(), ssvm.Transcript(torch.ones(3, 1, dtype=torch.int64))
    questions = [
        search.marginals,
        search.entropy,
        lambda: search.sample(1),
        lambda: search.nbest(2),
    ]
    questions += [lambda f=f: f(search, said) for f in (ssvm.hinge_loss, ssvm.mbr_loss)]
    for question in questions:
        with pytest.raises(NotImplementedError, match="cost=EditCost"):
            question()
    with pytest.raises(ValueError, match="predictor's output must have shape"):
        ssvm.TransducerSearch(torch.zeros(1, 2, 3), torch.nn.Embedding(3, 3), torch.add).greedy()
