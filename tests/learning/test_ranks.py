"""Two real processes on loopback."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests import noises
from tests.processes import free_port, rank_environments, two_ranks
from tests.support import bumps, cli, held, mse, over_floor, python, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.inputs.arrays import chunk_rows
from torch_mt.native.torch_private import leave_process_group
from torch_mt.pipeline.ranks import joined


def torchrun(*arguments, **options):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    return python(*launcher, f"--master-port={free_port()}", "-m", *arguments, **options)


def test_ranks_train_one_model_and_denoise_as_one_process_does(tmp_path):
    noisy, clean = ribbon(40_001)
    noisy = noisy[clean[:, 0].argsort()]  # each rank sees its own half of the manifold
    np.save(x := tmp_path / "x.npy", noisy)
    two_ranks(cli, "train", x, "--out", tmp_path / "m.st", "--log-dir", tmp_path / "run")
    model = ManifoldDenoiser.load(tmp_path / "m.st")
    assert held(model).facts.samples == 40_001 and len(list((tmp_path / "run").iterdir())) == 1
    assert over_floor(model) < 1.05 * over_floor(ManifoldDenoiser().fit(noisy))
    two_ranks(cli, "denoise", tmp_path / "m.st", x, "--out", tmp_path / "y.npy")
    assert np.array_equal(np.load(tmp_path / "y.npy"), model(noisy))


@pytest.mark.parametrize(
    ("command", "sigterm"),
    [("train", "whenever"), ("denoise", "reading"), ("denoise", "leaving")],
)
def test_a_dying_rank_fails_the_job_and_leaves_no_output(tmp_path, default, command, sigterm):
    """torchrun's SIGTERM may find rank 0 anywhere. Two cases send it at the worst moments."""
    np.save(tmp_path / "x.npy", ribbon(100_000)[0])
    default.save(tmp_path / "m.st")
    inputs = [tmp_path / "m.st"] * (command == "denoise") + [tmp_path / "x.npy"]
    done = torchrun("tests.learning.test_ranks", sigterm, command, *inputs, "--out", tmp_path / "out.npy", check=False)
    assert done.returncode != 0 and "Error: rank 0 stops, as another rank failed" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.st", "x.npy"]


def test_ranks_learn_the_noise_find_blocks_and_write_one_report(tmp_path):
    clean, test = bumps(4000), bumps(9000, seed=1)
    np.save(x := tmp_path / "x.npy", noisy := noises.uneven(clean) + 0 * noises.gaps(clean))
    two_ranks(cli, "train", x, "--out", tmp_path / "m.st", "--allow-missing")
    model, alone = ManifoldDenoiser.load(tmp_path / "m.st"), ManifoldDenoiser(allow_missing=True).fit(noisy)
    unseen = noises.uneven(test, 1)
    assert held(model).frame.blocks is not None and len(unseen) > chunk_rows(unseen.shape[1])
    assert model.noise.kind == "diagonal" and mse(model(unseen), test) < 1.05 * mse(alone(unseen), test)
    np.save(x, unseen)
    two_ranks(cli, "denoise", tmp_path / "m.st", x, "--out", tmp_path / "y.npy", "--report", tmp_path / "r.tsv")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "r.tsv", skiprows=1)[:, 1], model.assess(unseen).mse, rtol=1e-3)


def test_inside_distributed_data_parallel(tmp_path, default):
    default.save(tmp_path / "m.st")
    for found, expected in two_ranks(unrolled, tmp_path / "m.st"):
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5)


def test_fit_joins_the_ranks_only_when_it_is_told_to():
    assert two_ranks(fitting) == [{"alone": 2000, "together": 4000}, {"together": 4000}]


def test_distributed_needs_a_process_group():
    with pytest.raises((RuntimeError, ValueError), match="init_process_group"):
        ManifoldDenoiser().fit(ribbon(100)[0], distributed=True)


def test_ranks_leave_while_a_thread_of_gloo_still_holds_tensors():
    """In new interpreters, so that their exit is tested too."""
    with ThreadPoolExecutor(2) as pool:
        ranks = pool.map(lambda own: python("-m", __name__, "leave", env=os.environ | own), rank_environments())
        assert [done.stdout for done in ranks] == ["left\n"] * 2


def fitting():
    dist.init_process_group("gloo")
    noisy, samples = ribbon(4000)[0], {}
    if dist.get_rank() == 0:  # which would wait for ever, were the other rank expected
        samples["alone"] = held(ManifoldDenoiser().fit(noisy[:2000])).facts.samples
    model = ManifoldDenoiser().fit(noisy.chunk(2)[dist.get_rank()], distributed=True)
    dist.all_gather(outputs := [torch.empty(9, 45), torch.empty(9, 45)], model(noisy[:9]))
    assert torch.equal(*outputs) and over_floor(model) < 2
    leave_process_group(torch.device("cpu"))
    return samples | {"together": held(model).facts.samples}


def leaving_busy():
    leave = dist.destroy_process_group

    def busy():
        time.sleep(dist.get_rank() / 2)
        dist.all_gather([torch.zeros(1), torch.zeros(1)], torch.ones(1), async_op=True)
        leave()

    dist.destroy_process_group = busy
    with joined(torch.device("cpu")):
        signal.alarm(30)  # ends a deadlock
    print("left")


def unrolled(path):
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(45, 45), ManifoldDenoiser.load(path))
    parallel, x = nn.parallel.DistributedDataParallel(network), ribbon(16, seed=1)[0]
    expected = torch.autograd.grad(network(network(x)).square().mean(), network[0].weight)[0]
    parallel(parallel(x.chunk(2)[dist.get_rank()])).square().mean().backward()
    leave_process_group(torch.device("cpu"))
    return network[0].weight.grad.numpy(), expected.numpy()


def with_rank_1_dying(sigterm):
    from torch_mt.cli import main
    from torch_mt.files import reading

    read, convert, leave = reading.FileRows.__getitem__, reading.float_array, dist.destroy_process_group

    def dying(self, rows):
        if os.environ["RANK"] == "1" and rows.start > 70_000:
            os.kill(os.getpid(), signal.SIGKILL)
        return read(self, rows)

    def terminated_in(function):
        def call(*arguments):
            if os.environ["RANK"] == "0" and dist.is_initialized():
                signal.raise_signal(signal.SIGTERM)
            return function(*arguments)

        return call

    reading.FileRows.__getitem__ = dying
    if sigterm == "reading":
        reading.float_array = terminated_in(convert)
    if sigterm == "leaving":
        dist.destroy_process_group = terminated_in(leave)
    main(sys.argv[2:])


if __name__ == "__main__":
    if sys.argv[1] == "leave":
        leaving_busy()
    else:
        with_rank_1_dying(sys.argv[1])
