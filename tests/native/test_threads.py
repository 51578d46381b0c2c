from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import ribbon
from torch_mt.native import threads
from torch_mt.native.threads import new_counter, take_task


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads(model, openmp, monkeypatch):
    x, threads = ribbon(3000, seed=1)[0], torch.get_num_threads()
    expected = torch.cat([model(part) for part in x.split(10)])
    if not openmp:
        monkeypatch.setattr("torch_mt.native.threads._openmp", None)
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(y, expected) for y in pool.map(model, [x] * 8))
    assert torch.get_num_threads() == threads


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers(default):
    x = ribbon(4000, seed=1)[0]
    expected = default(x)
    loader = DataLoader(
        x,
        1000,
        num_workers=2,
        collate_fn=lambda rows: default(torch.stack(rows)),
        multiprocessing_context="fork",
        timeout=60,
    )
    assert torch.equal(torch.cat(list(loader)), expected)


def test_parts_are_mapped_in_order_and_an_error_comes_through():
    assert threads.mapped(abs, [-1, -2, -3]) == [1, 2, 3]
    with pytest.raises(ZeroDivisionError):
        threads.mapped(lambda n: 1 / n, [1, 0])


@pytest.mark.parametrize("tasks", [0, 1, 2, 7, 64])
def test_a_seat_takes_its_own_run_of_tasks_and_then_all_that_are_left(tasks):
    take, counter = numba.njit(lambda counter, seat: take_task(counter, seat, tasks)), new_counter(3)
    taken = [take(counter, 1) for _ in range(tasks + 1)]
    assert taken == [*range(tasks // 3, tasks), *range(tasks // 3), tasks]
    assert take(counter, 0) == take(counter, 2) == tasks
