import numpy as np

from torch_mt.files.reading import FileRows
from torch_mt.files.stored import DEFAULT_KEY, FileOptions, Output
from torch_mt.files.writing import write

A = np.array([[1.5, -2, 0.25], [4, 5000.5, -0.125], [7, 8, 9], [0, 1e-21, 3]])


def read(path, **options):
    return FileRows([path], FileOptions(**options))[:]


def halved(path, suffix=None, **options):
    """The file that `denoise` would write if it halved every value, two rows at a time."""
    rows, out = FileRows([path], FileOptions(**options)), path.with_name(f"out{suffix or path.suffix}")
    values = rows[:].reshape(rows.shape[0], -1) / 2
    chunks = np.split(values, range(2, len(values), 2))
    write(out, Output(chunks, rows.shape, rows.dtype, options.get("key", DEFAULT_KEY), rows.arrays))
    return out
