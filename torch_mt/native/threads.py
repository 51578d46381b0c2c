"""Serial kernels on several threads.

Numba's own parallel mode resets torch's thread count and does not survive a fork, so each thread
runs the same GIL-free kernel and draws its next piece of work from a shared counter.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch

# Waking a thread takes as long as about this many multiplications.
_WORTH_A_THREAD = 1 << 21


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the parent's pool but none of its threads."""
    return ThreadPoolExecutor(os.cpu_count(), f"torch_mt-{pid}")


def share(kernel: Callable[..., None], work: int, *arguments: object) -> None:
    """Run `kernel(counter, *arguments)` on as many of torch's threads as `work` multiplications merit."""
    counter = np.zeros(1, np.int64)
    threads = min(torch.get_num_threads(), work // _WORTH_A_THREAD)
    if threads <= 1:
        return kernel(counter, *arguments)
    helpers = [_pool(os.getpid()).submit(kernel, counter, *arguments) for _ in range(threads - 1)]
    kernel(counter, *arguments)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
