import pytest

from tests.support import cli, ribbon
from torch_mt.cli import self_test
from torch_mt.inference.cpu.backend import NumbaBackend


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    for name, value in {"_SECONDS": 0, "_BATCH": 64, "_COMPARED": 32}.items():
        monkeypatch.setattr(self_test, name, value)


def test_every_call_agrees_on_the_cpu():
    report = cli("check")
    assert report.count("| agrees |") == 25 and "all calls agree" in report and "Warning" not in report


def test_a_wrong_result_and_an_exception_are_reported(default, monkeypatch):
    def faulty(backend, model, x, sigma, search):
        if sigma == 1.0:
            raise RuntimeError("one | two\nthree")
        return x, None

    x = ribbon(8, seed=1)[0]
    cases = [self_test.Case("light", default, x), self_test.Case("heavy", default, x, lambda m, x: m(x, 1.0))]
    monkeypatch.setattr(self_test, "_of_pulses", lambda _: cases)
    for name in ("_of_other_noise", "_of_windows"):
        monkeypatch.setattr(self_test, name, list)
    monkeypatch.setenv("TORCH_MT_BACKEND", "numba")
    monkeypatch.setattr(NumbaBackend, "denoise", faulty)
    report = cli("check", fails=True)
    assert (
        "| DIFFERS |" in report and "FAILS: RuntimeError: one \\| two three |" in report and "2 of the calls" in report
    )


def test_a_missing_gpu_is_named():
    assert "needs a CUDA GPU" in cli("check", "--device", "cuda:99", fails=True)
