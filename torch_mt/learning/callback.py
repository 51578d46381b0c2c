"""What learning reports as it goes. It changes no result, and by default nobody listens."""

from collections.abc import Iterable

import numpy as np
from numpy import ndarray

from ..growth.online_graph import OnlineGraph
from ..inputs.samples import Chunk
from ..model import FitSummary, Frame, Model, Settings
from ..native.team import Team
from ..subspace.search import SubspaceFit


class Callback:
    """The events of learning, each of which does nothing here. `TensorBoardCallback` draws curves from them."""

    listens = False  # whether it does anything, so that models are worth assembling for it
    shows_first_fit = False  # whether it wants to see how a stream's first rows are fitted

    def observe(self, frame: Frame, rows: ndarray, clean: ndarray | None) -> ndarray:
        """What it needs to remember of raw rows [n, D] and their clean ones, as some more columns for each row."""
        return np.empty((len(rows), 0), np.float32)

    def subspace_found(self, subspace: SubspaceFit, facts: FitSummary) -> None:
        """The signal subspace is known, and with it the best linear filter."""

    def pass_ended(self, model: Model, z: ndarray, observed: ndarray, settings: Settings) -> None:
        """A pass of refinement has made this model of the rows z, of which it has `observed` so much."""

    def grow(self, model: Model, online: OnlineGraph, z: ndarray, rows: ndarray, clean: ndarray | None) -> None:
        """Run Algorithm 2 on the coordinates z of these rows. A listener may do so in parts, and look in between."""
        online.grow(z)

    def batch_learned(self, model: Model, rows: ndarray, clean: ndarray | None) -> None:
        """A stream has learned these rows, and become this model."""

    def call_ended(self, model: Model) -> None:
        """A call of `partial_fit` is over."""

    def fit_ended(self, model: Model, chunks: Iterable[Chunk], team: Team) -> None:
        """A fit returns this model. `chunks` are this rank's training rows, which are read only if it asks for them."""

    def close(self) -> None:
        """Nothing more will be reported, whether or not learning has succeeded."""
