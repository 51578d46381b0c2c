import math
from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import randn
from torch_mt.inputs.arrays import cube
from torch_mt.inputs.recordings import Recording
from torch_mt.windows.excerpts import Reservoir, drawn, excerpts_of, near_gaps_filled
from torch_mt.windows.geometry import Piece, Windows, added, corner, cut, tiles, whole
from torch_mt.windows.passes import first_pass

AXES = st.lists(st.tuples(st.integers(1, 9), st.integers(1, 5), st.integers(1, 5)), min_size=1, max_size=4)


@settings(max_examples=40)
@given(axes=AXES, mirrored=st.booleans(), followed=st.booleans())
def test_windows_that_are_cut_and_averaged_give_the_recording_back(axes, mirrored, followed):
    extent, shape, stride = zip(*((n, size, min(step, size)) for n, size, step in axes), strict=True)
    x = randn(2, 3, *extent, dtype=torch.float64).requires_grad_(followed)
    found = first_pass(Piece.of(x), whole(extent), Windows(shape, stride, mirrored), lambda rows, _: rows)
    torch.testing.assert_close(found, x)


@pytest.mark.parametrize("followed", [False, True])
def test_cutting_is_unfold_and_adding_up_is_its_transpose(followed):
    x, cpu = randn(1, 3, 7, 9).requires_grad_(followed), torch.device("cpu")
    starts, elements = corner((4, 6), (7, 9), cpu), corner((3, 4, 4), (3, 7, 9), cpu)
    rows = cut(x, starts, elements)
    assert torch.equal(rows, torch.nn.functional.unfold(x, 4)[0].T)
    sums = added(torch.zeros(x.numel()), starts, elements, rows, torch.ones(48))
    torch.testing.assert_close(sums, torch.nn.functional.fold(rows.T, (7, 9), 4).flatten())


@given(extent=st.lists(st.integers(1, 30), min_size=1, max_size=3), places=st.integers(1, 500))
def test_tiles_cover_each_place_once_within_their_budget(extent, places):
    boxes = list(tiles(extent, cube(extent, places)))
    assert sorted(place for box in boxes for place in product(*box)) == list(product(*map(range, extent)))
    assert max(math.prod(map(len, box)) for box in boxes) <= places


def test_windows_are_drawn_in_proportion_and_once():
    batches = [torch.arange(n * 1000.0).view(1, 1, -1) + 1e5 * n for n in (1, 3)]
    firsts = torch.cat(list(drawn(batches, (4,), 400, 0)))[:, 0]
    assert len(firsts.unique()) == len(firsts) == pytest.approx(400, abs=2)
    assert float((firsts < 2e5).float().mean()) == pytest.approx(0.25, abs=0.01)


def test_blocks_are_kept_in_proportion_and_within_a_budget():
    reservoir = Reservoir(20_000, 50, 0)
    for n, length in enumerate([150_000, 5_000, 45_000]):
        reservoir.add(Recording.of(torch.full((1, 1, length), float(n))))
    values = torch.cat([batch.flatten() for batch in reservoir.excerpts()])
    assert 20_000 <= len(values) <= 20_050
    assert (values.long().bincount() / len(values)).tolist() == pytest.approx([0.75, 0.025, 0.225], abs=0.05)


def test_of_a_large_array_only_a_bounded_part_is_read():
    class Endless:
        shape, read = (1, 2, 10**9), 0

        def __getitem__(self, index):
            part = torch.zeros([len(range(n)[own]) for n, own in zip(self.shape, index, strict=True)])
            self.read += part.numel()
            return part

    (kept,) = excerpts_of([Recording.of(array := Endless())], 0)
    assert 4e6 < kept.numel() <= array.read < 4.3e6


def test_only_gaps_beside_a_value_are_filled():
    nan = torch.nan
    found = near_gaps_filled(torch.tensor([[[1, nan, 3, nan, nan, nan, 8]]]))
    torch.testing.assert_close(found, torch.tensor([[[1, 2, 3, 3, nan, 8, 8]]]), equal_nan=True)
