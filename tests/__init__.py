import os
from pathlib import Path

# Workers that run side by side get one thread each. Each also gets a folder of its own for compiled kernels, as
# Numba's cache does not expect two writers at once.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parents[1] / ".numba_cache" / worker))
