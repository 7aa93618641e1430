import dataclasses
import itertools
import subprocess
import sys
import threading

import pytest
import torch

from ssvm_torch.corpora import BUILT_IN, read_corpus
from ssvm_torch.corpora.cache import CachedFeatures
from ssvm_torch.features import Mfcc
from ssvm_torch.threads import in_parallel


@pytest.fixture(params=[1, 3])
def workers(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield request.param
    torch.set_num_threads(before)


def test_results_come_in_order_from_one_thread_each_in_the_callers_grad_mode(workers):
    def work(i):
        return i, torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        results = in_parallel(work, range(40))
    assert list(results) == [(i, 1, False) for i in range(40)]
    assert list(in_parallel(work, [7])) == [(7, 1, True)]
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert later == [torch.get_num_threads()] == [workers]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_exception_takes_its_results_place_and_ends_the_work(workers, error):
    def work(i):
        if i == 5:
            raise error
        return i

    items, before = itertools.count(), threading.active_count()
    results = in_parallel(work, items)
    assert list(itertools.islice(results, 5)) == list(range(5))
    with pytest.raises(error):
        next(results)
    assert next(items) <= 6 + 3 * workers
    assert threading.active_count() == before


def test_the_cache_holds_what_the_front_end_reads_at_every_speed(workers, tmp_path):
    originals, front_end = read_corpus(BUILT_IN)["dev"][:3], Mfcc()
    utterances = [dataclasses.replace(u, speed=x) for x in (1, 0.9, 1.1) for u in originals][:-1]
    cached = CachedFeatures(utterances, front_end, {}, tmp_path)
    torch.set_num_threads(1)
    for i, utterance in enumerate(utterances):
        expected = front_end.read(utterance.source, utterance.speed)[0]
        assert torch.equal(cached[i], expected) and cached.lengths[i] == len(expected)


def test_wide_gaussians_do_not_hang_once_the_threads_have_been_set():
    program = """
import torch
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.threads import each_matrix

torch.manual_seed(0)
torch.set_num_threads(2)
roots, means = torch.randn(3, 2, 160, 400).double(), torch.randn(3, 2, 160).double()
covariances = roots @ roots.mT / 400
solved = each_matrix(torch.linalg.solve, covariances, means)
torch.testing.assert_close((covariances @ solved[..., None])[..., 0], means)
mixture = GaussianMixture(160, 3, 2, "full").double()
mixture.assign(torch.full((3, 2), 0.5).double(), means, covariances)
found = mixture.scale[..., :-1, :]
torch.testing.assert_close(found.mT @ found @ covariances, torch.eye(160).expand_as(found).double())
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
