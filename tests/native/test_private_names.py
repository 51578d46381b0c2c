import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.support import ROOT, ribbon
from torch_mt.files.stored import Output
from torch_mt.files.writing import write
from torch_mt.native import torch_private

X = ribbon(64, seed=1)[0]
PRIVATE = {
    "torch_private.py": r"(torch|\bdist)[\w.]*\._[a-zA-Z]|\._(version|buffers|modules|apply)\b|_load_from_state_dict",
    "numba_private.py": r"numba\.core|\b_nrt\b|no_c\w+_wrapper",
}


@pytest.mark.parametrize("home", PRIVATE)
def test_private_names_stand_in_one_file(home):
    found = re.compile(rf"(?<!_mt)(?:{PRIVATE[home]})").search
    assert [path.name for path in (ROOT / "torch_mt").rglob("*.py") if found(path.read_text("utf-8"))] == [home]


def test_calls_work_without_torchs_private_functions(default, monkeypatch):
    expected = default(X)
    monkeypatch.setattr(torch_private, "torch", SimpleNamespace(_C=SimpleNamespace()))
    assert torch_private.openmp_functions() is None
    assert torch.equal(default(X), expected) and torch.equal(torch.vmap(default)(X), expected)


def test_a_tensor_without_a_version_always_counts_as_changed():
    tensor = SimpleNamespace(is_inference=lambda: False)
    assert torch_private.version_of(tensor) != torch_private.version_of(tensor)
    assert torch_private.version_of(X) == torch_private.version_of(X)


def test_buffers_are_found_the_public_way(default):
    public = SimpleNamespace(named_buffers=default.graph_buffers.named_buffers)
    torch.testing.assert_close(torch_private.buffers_of(public), dict(torch_private.buffers_of(default.graph_buffers)))


def test_a_pt_file_is_written_without_fake_tensors(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "torch._subclasses", SimpleNamespace())
        write(tmp_path / "y.pt", Output([X.numpy()], tuple(X.shape), np.dtype(np.float32)))
    assert torch.equal(torch.load(tmp_path / "y.pt"), X)
