"""Error against multiplications, for each recipe and each kind of search."""

from scripts.common import Pca, Workload, paper_denoiser
from torch_mt import ManifoldDenoiser

SEARCHES = ("mixed", "exhaustive", "first", "zero")


def measure(model: ManifoldDenoiser, data: Workload, search: str) -> dict[str, float]:
    found = model.locate(data.test, search=search)
    return {
        "multiplications": float(found.multiplications.double().mean()),
        "landmark MSE": data.mse(model.landmarks[found.landmark]),
        "output MSE": data.mse(model(data.test, search=search)),
    }


def paper_recipe(data: Workload, number: int) -> dict:
    model = paper_denoiser(number).fit(data.train)
    return {"landmarks": model.num_landmarks} | {search: measure(model, data, search) for search in SEARCHES}


def default_recipe(data: Workload, rank: int | None) -> dict:
    model = ManifoldDenoiser(max_rank=rank).fit(data.train)
    return {"landmarks": model.num_landmarks, "rank": model.graph_buffers.landmarks.shape[1]} | measure(
        model, data, "mixed"
    )


def pca(data: Workload) -> dict:
    model = Pca(data.train, data.sigma)
    return {
        "rank": model.rank,
        "multiplications": model.rank * (2 * data.test.shape[1] + 1),
        "output MSE": data.mse(model(data.test)),
    }
