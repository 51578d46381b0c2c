"""The CUDA kernel without a GPU: run by Triton's interpreter, and compiled ahead of time."""

import os

import pytest
import torch

from torch_mt.traversal import SEARCHES, reference

from .support import graph_of, python, randn, random_graph

triton = pytest.importorskip("triton")
cuda = pytest.importorskip("torch_mt.traversal.cuda")


def compare(graph, z):
    for search in SEARCHES.values():
        for check in (False, True):
            variance = torch.linspace(0.5, 2, len(z), dtype=z.dtype)
            expected = reference.locate(graph, z, variance, search, check)
            assert torch.equal(cuda.locate(graph, z, variance, search, check), expected), (search, check)


def interpreted():
    """Run in a process of its own, as Triton picks the interpreter on import."""
    for size, rank, d, dtype in [
        (1, 1, 1, torch.float32),
        (7, 3, 2, torch.float64),
        (45, 19, 3, torch.float32),
        (9, 600, 2, torch.float32),
    ]:
        graph = random_graph(size, rank, d)
        compare(graph, (graph.landmarks[torch.arange(5) * 7 % size] + 1.3 * randn(5, rank, seed=5)).to(dtype))
    hub = graph_of(9 * randn(80, 2), [[[1, 0], [0, 1]]] * 80, [(0, n) for n in range(80)], [(1, n) for n in range(80)])
    compare(hub, hub.landmarks[[79, 40, 1]])
    ties = graph_of([[0, 0], [4, 1], [4, -1], [4, 1]], [[[1, 0]]] * 4, [(0, 1), (0, 2), (0, 3)], [(0, 2), (0, 1)])
    compare(ties, torch.tensor([[4.0, 0], [2, 0.5], [4, 1]]))
    z = torch.tensor([[torch.nan, 0], [4, -1], [torch.inf, 1]])
    ends = cuda.locate(ties, z, torch.ones(3), SEARCHES["mixed"], True)[:, 0]
    assert ends[1] == reference.locate(ties, z[1:2], torch.ones(1), SEARCHES["mixed"], True)[0, 0]
    assert all(0 <= end < 4 for end in ends)
    assert cuda.locate(ties, z[:0], torch.ones(0), SEARCHES["mixed"], True).shape == (0, 3)
    print("agrees")


def test_the_interpreter_agrees_with_the_reference():
    code = "from tests.test_triton import interpreted; interpreted()"
    assert "agrees" in python("-c", code, env=os.environ | {"TRITON_INTERPRET": "1"}).stdout


@pytest.mark.parametrize(
    ("capability", "search", "check", "rank", "dtype"),
    [
        (80, "mixed", True, 21, torch.float32),
        (90, "mixed", True, 21, torch.float32),
        (80, "mixed", False, 2048, torch.float32),
        (90, "mixed", True, 1, torch.float64),
        (80, "first", False, 3, torch.float32),
        (90, "zero", False, 3, torch.float32),
        (80, "exhaustive", False, 3, torch.float64),
    ],
)
def test_it_compiles_for_real_gpus(capability, search, check, rank, dtype):
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    z = torch.zeros(1, rank, dtype=dtype)
    arguments = cuda.launch_arguments(random_graph(4, rank, min(rank, 2)), z, z[:, 0], SEARCHES[search], check)
    constants = {name: value for name, value in arguments.items() if name.isupper()}
    signature = {
        name: "constexpr" if name in constants else mangle_type(arguments[name]) for name in cuda.walk_kernel.arg_names
    }
    source = triton.compiler.ASTSource(cuda.walk_kernel, signature, constants)
    binary = triton.compile(source, GPUTarget("cuda", capability, 32))
    assert binary.asm["cubin"][:4] == b"\x7fELF" and f"sm_{capability}" in binary.asm["ptx"]
