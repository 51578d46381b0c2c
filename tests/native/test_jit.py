import os
from concurrent.futures import ThreadPoolExecutor

from tests.support import python, ribbon

X = ribbon(64, seed=1)[0]


SECOND_PROCESS = """
import numba.core.event, torch_mt
from tests.support import ribbon
with numba.core.event.install_recorder("numba:compile") as compiled:
    torch_mt.ManifoldDenoiser().fit(ribbon(4000)[0])(ribbon(4)[0])
print(len(compiled.buffer))
"""


def test_a_second_process_compiles_nothing(default):
    default(X)
    done = python("-c", SECOND_PROCESS)
    assert done.stdout.strip() == "0"
    assert "compiling" not in done.stderr


def test_kernels_compile_where_no_folder_is_writable():
    code = (
        "import numba.core.caching, numpy as np; numba.core.caching.CacheImpl._locator_classes = [];"
        "from torch_mt.growth import entries;"
        "print(entries.choose_entries(np.eye(3, dtype='f4')), type(entries._farthest_points._cache).__name__)"
    )
    # Root can write anywhere, so Numba is left with no place to look.
    done = python("-c", code + "; entries.choose_entries(np.eye(3))")
    assert done.stdout.strip() == "[0 1 2] NullCache"
    assert done.stderr.count("compiling its kernels") == 1


WITHOUT_PRIVATE_NAMES = """
import numba, numba.core.cpu, numba.core.typed_passes, numpy as np
numba.njit(lambda: 0)()  # Numba has then imported all that it needs for itself
del numba.core.typed_passes.NativeLowering
numba.core.cpu.CPUTargetOptions = None
from torch_mt.growth.entries import choose_entries
from torch_mt.native import jit
options = jit._OPTIONS | jit.tuning(called_from_python=False)
print(choose_entries(np.eye(3, dtype="f4")), sorted(options))
"""


def test_kernels_compile_without_numbas_private_names(tmp_path):
    output = python("-c", WITHOUT_PRIVATE_NAMES, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stdout
    assert output.strip() == "[0 1 2] ['error_model', 'fastmath', 'nogil']"


AFTER_COMPILING = """
import gc, numba, numpy as np
from numba.core.registry import cpu_target
from torch_mt.growth.entries import choose_entries
from torch_mt.native.jit import routine
choose_entries(np.eye(3, dtype="f4"))
try:
    routine(lambda x: x.no_such_name).compile((numba.int64,))
except numba.TypingError:
    print(gc.isenabled(), cpu_target.typing_context.resolve_function_type.__module__)
"""


def test_compiling_or_failing_to_leaves_numba_as_it_was_for_others(tmp_path):
    output = python("-c", AFTER_COMPILING, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stdout
    assert output.split() == ["True", "numba.core.typing.context"]


IN_TURN = """
import numpy as np, numba.core.event, pathlib, sys, time
from torch_mt.growth.entries import choose_entries
pathlib.Path(sys.argv[1], sys.argv[2]).touch()
while not all(pathlib.Path(sys.argv[1], name).exists() for name in "ab"):
    time.sleep(0.01)
with numba.core.event.install_recorder("numba:compile") as compiled:
    assert choose_entries(np.eye(3, dtype="f4")).tolist() == [0, 1, 2]
print(bool(compiled.buffer))
"""


def test_of_two_processes_at_once_only_one_compiles(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    with ThreadPoolExecutor() as pool:
        runs = pool.map(lambda name: python("-c", IN_TURN, tmp_path, name, **options), "ab")
    assert sorted(run.stdout.strip() for run in runs) == ["False", "True"]


def test_a_changed_constant_of_another_file_is_compiled_in(tmp_path):
    (tmp_path / "scaled.py").write_text(
        "from factors import FACTOR\nfrom torch_mt.native.jit import kernel\n\n"
        "@kernel\ndef times(x):\n    return FACTOR * x\n"
    )
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import scaled; print(scaled.times(2))"
    for factor in (3, 50):
        (tmp_path / "factors.py").write_text(f"FACTOR = {factor}\n")
        assert python("-c", code).stdout.strip() == str(2 * factor)


WITHOUT_JIT = """
import numba, torch, torch_mt
model = torch_mt.ManifoldDenoiser.load("tests/stored/v2/irregular.safetensors")
print(model.locate(model.landmarks[:3], "exhaustive").landmark.tolist(), type(numba.njit(lambda: 0)).__name__)
"""


def test_disabling_the_jit_concerns_only_the_functions_of_others(tmp_path):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python("-c", WITHOUT_JIT, env=environment).stdout.strip() == "[0, 1, 2] function"
