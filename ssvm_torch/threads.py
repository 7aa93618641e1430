"""Spreads independent pieces of work, such as utterances, over torch's threads."""

import ctypes
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_LOOKAHEAD = 3  # items for each worker, so that one long item does not leave the others idle
_LARGEST_BATCHED = 128  # rows of a matrix; MKL starts threads of its own at about 150

_worker = threading.local()  # in a pool's thread, `unwanted` is set when the pool closes


def in_parallel(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """`map(function, items)` on `torch.get_num_threads()` workers, each with one torch thread.

    The results come in order. `items` is read in the caller's thread, a few ahead of the results.
    `function` runs in the grad mode of this call, and must not change shared state or draw from
    torch's global generator. Its exception is raised in place of its result. On that, on Ctrl-C
    or on closing the iterator, no more calls begin, and the running ones end at `stop_if_asked`.

    If the process forks meanwhile, the child computes the rest of its results in its own thread.
    """
    grad = torch.is_grad_enabled()
    inference = torch.is_inference_mode_enabled()

    def call(item: _Item) -> _Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(grad):
            return function(item)

    workers = torch.get_num_threads()
    return (call(item) for item in items) if workers == 1 else _pooled(call, items, workers)


def stop_if_asked() -> None:
    """Long work calls this now and then. It raises once nobody waits for that work any more."""
    if (unwanted := getattr(_worker, "unwanted", None)) is not None and unwanted.is_set():
        raise CancelledError


def release_memory() -> None:
    """Gives back what threads have freed. glibc keeps that for each, and no other can use it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def each_matrix(function: Callable[..., Tensor], matrices: Tensor, *others: Tensor) -> Tensor:
    """`function(matrices, *others)`, for those of torch that factor a batch [..., F, F] by LU.

    Once `torch.set_num_threads` has been called, as `in_parallel` does, they hang on a batch of
    large matrices under MKL. So those go one at a time. `others` have the same batch dimensions.
    """
    small = matrices.shape[-1] <= _LARGEST_BATCHED
    if small or matrices.dim() == 2 or not len(matrices) or not matrices.is_cpu:
        return function(matrices, *others)
    return torch.stack([each_matrix(function, *x) for x in zip(matrices, *others, strict=True)])


def _pooled(
    function: Callable[[_Item], _Result], items: Iterable[_Item], workers: int
) -> Iterator[_Result]:
    remaining = iter(items)
    pending: deque[tuple[_Item, Future[_Result]]] = deque()
    unwanted = threading.Event()
    pool = ThreadPoolExecutor(workers, "ssvm", _start_worker, (unwanted,))
    process = os.getpid()
    try:
        while os.getpid() == process:
            for item in itertools.islice(remaining, _LOOKAHEAD * workers - len(pending)):
                pending.append((item, pool.submit(function, item)))
            if not pending:
                return
            yield pending.popleft()[1].result()
        # This is a forked child, which has none of the workers.
        yield from map(function, itertools.chain([item for item, _ in pending], remaining))
    finally:
        if os.getpid() == process:
            unwanted.set()
            pool.shutdown(cancel_futures=True)
        # The workers' setting is their own, but it is also the default of threads made later.
        torch.set_num_threads(torch.get_num_threads())


def _start_worker(unwanted: threading.Event) -> None:
    _worker.unwanted = unwanted
    torch.get_num_threads()  # a thread's first use of torch applies the default, so let that pass
    torch.set_num_threads(1)
