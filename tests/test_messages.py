"""Progress bars, and the lines that appear beside them."""

import io
import warnings

import pytest

from tests.support import ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_bars_appear_only_on_a_terminal(stream, shown, monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := stream())
    ManifoldDenoiser(landmarks=8).fit(ribbon(500)[0], progress=True)
    assert ("subspace" in screen.getvalue()) == shown


def test_a_warning_does_not_land_on_the_line_of_a_bar(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    with warnings.catch_warnings(action="always", category=DenoiserWarning):
        warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=screen)
        ManifoldDenoiser(max_landmarks=8).fit(ribbon(2000)[0], progress=True)  # which warns while it refines
    before, found, _ = screen.getvalue().partition("Warning")
    assert found
    assert "refining" in before
    assert before.endswith("\r")
