"""Calls in other processes. These are forked from a server that has imported torch, which saves seconds on each."""

import gc
import multiprocessing
import os
import pickle
import signal
import socket
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

_CONTEXT = multiprocessing.get_context("forkserver")
# None of these may import Triton, which reads the environment as it loads, or start OpenMP, which a fork breaks.
_CONTEXT.set_forkserver_preload(["pytest", "torch_mt.denoiser", "torch_mt.inference.cpu.backend", "numba.np.arraymath"])


def _call(environment, pickled):
    os.environ.clear()
    os.environ.update(environment)
    gc.freeze()  # or every full collection searches all that torch has imported
    signal.alarm(400)  # ends a deadlock
    function, arguments = pickle.loads(pickled)  # only now, as it imports the function's module
    return function(*arguments)


def apart(function, *arguments, **environment):
    """What the function returns in a process of its own."""
    with ProcessPoolExecutor(1, _CONTEXT) as pool:
        return pool.submit(_call, os.environ | environment, pickle.dumps((function, arguments))).result()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def rank_environments():
    """What torchrun sets for two ranks on loopback."""
    team = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    return [team | {"RANK": rank, "LOCAL_RANK": rank} for rank in "01"]


def two_ranks(function, *arguments):
    """What the function returns on each rank."""
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda environment: apart(function, *arguments, **environment), rank_environments()))
