import copy
import gc
import pickle
import weakref

import pytest
import torch

from tests.support import assert_same_model, held, mse, over_floor, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.inference.cpu import packed
from torch_mt.refinement import running_cells

MORE = ribbon(2400, seed=2)[0]


def test_each_batch_moves_the_model_and_few_draw_it_anew(default, monkeypatch):
    at_once = copy.deepcopy(default).partial_fit(MORE)
    drawn = []
    redrawn = running_cells.redrawn
    monkeypatch.setattr(running_cells, "redrawn", lambda *args: drawn.append(1) or redrawn(*args))
    for n, batch in enumerate(MORE.split(8), 1):
        before = default.landmarks
        model = held(default.partial_fit(batch))
        assert model.facts.samples == 4000 + 8 * n and not torch.equal(default.landmarks, before)
    assert len(drawn) < 30
    assert abs(int(model.mixture.counts.sum()) - int(held(at_once).mixture.counts.sum())) < 5
    assert over_floor(default) < 1.03 * over_floor(at_once)


def test_a_step_lays_the_model_out_once_and_keeps_no_earlier_one(default, monkeypatch):
    default.partial_fit(MORE[:8])(MORE[:8])
    earlier = [weakref.ref(tensor) for tensor in (held(default).mixture.landmarks, held(default).graph.edge_embeddings)]
    packings = []
    pack_core = packed._pack_core
    monkeypatch.setattr(packed, "_pack_core", lambda model: packings.append(1) or pack_core(model))
    for batch in MORE[8:32].split(8):
        y = default.partial_fit(batch)(batch)
    gc.collect()
    assert len(packings) == 3 and all(reference() is None for reference in earlier)
    assert torch.equal(y, pickle.loads(pickle.dumps(default))(batch))


def test_news_does_not_wait(default):
    far = 3 * ribbon(1, seed=5)[1] + MORE[:12] - ribbon(2400, seed=2)[1][:12]
    before = default.num_landmarks
    assert default.partial_fit(MORE[:4]).partial_fit(far).num_landmarks > before
    assert held(default).facts.samples == 4016


@pytest.mark.parametrize("way", ["file", "copy"])
def test_rows_that_wait_are_stored(default, way, tmp_path):
    default.partial_fit(MORE[:8]).partial_fit(MORE[8:9]).save(tmp_path / "m", exact_resume=True)
    twin = ManifoldDenoiser.load(tmp_path / "m") if way == "file" else copy.deepcopy(default)
    assert_same_model(twin.partial_fit(MORE[9:]), default.partial_fit(MORE[9:]))


def test_the_radius_of_a_stream_shrinks_where_cells_are_curved():
    def stream(**options):
        model = ManifoldDenoiser(2, **options).fit(ribbon(150, sigma=0.001)[0])
        for batch in ribbon(12_000, seed=2, sigma=0.001)[0].split(500):
            model.partial_fit(batch)
        return model

    x, clean = ribbon(1000, seed=1, sigma=0.001)
    free, fixed = stream(), stream(landmarks=6)
    assert free.num_landmarks > 2 * fixed.num_landmarks and mse(free(x), clean) < mse(fixed(x), clean) - 0.001**2 / 5
