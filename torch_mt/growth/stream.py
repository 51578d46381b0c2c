"""The default recipe in one pass: Algorithm 2 in a subspace that follows the data."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from ..config import Settings
from ..graph import Graph, check_arrays, expect
from ..model import Model
from . import appraise, noise, refine, subspace, wiring
from .build import finished, tangents
from .cells import Cells
from .local_models import local_models
from .moments import Moments, encode, standardise
from .online import OnlineGraph
from .radius import adaptive_law, landmark_cap, warn_of_cap

_REFRAME_GROWTH = 1.25  # the subspace is found anew whenever the samples have grown by this factor
_APPRAISED = 256  # rows of a batch that test the model before it learns from them
_APPRAISAL_GROWTH = 1.05
_RECENT = 2048  # appraised rows that the estimated error looks back on


@dataclass
class Stream:
    """What a model needs in order to take in more samples. Its size does not depend on their number."""

    moments: Moments
    cells: Cells
    centres: Tensor  # [M, D]: the cells' means in the data's coordinates, which outlast any subspace
    framed: int  # samples seen when the subspace was last found
    excess: float = 0.0  # energy outside the subspace since then, beyond the noise
    appraised: int = 0
    risk: float = 0.0

    @classmethod
    def behind(cls, model: Model) -> "Stream":
        graph, count = model.graph, model.facts.samples
        moments = subspace.moments_behind(graph, model.rules, count)
        return cls(moments, Cells.behind(graph), graph.frame.decode(graph.landmarks.double()), count)

    def check(self, graph: Graph) -> None:
        arrays = vars(self.moments) | {"centres": self.centres} | {f"cell {k}": v for k, v in vars(self.cells).items()}
        shapes = {"anchor": "D", "scale": "D", "whitener": "wD", "mean": "D", "rows": "nD", "dense": "fD"}
        shapes |= {"centres": "MD", "cell mass": "M", "cell mean": "Mr", "cell scatter": "Mrr"}
        sizes = dict(zip("MrwD", (*graph.landmarks.shape, *graph.whitener.shape), strict=True))
        check_arrays(arrays, shapes, sizes)
        doubles = all(arrays[name].dtype == torch.float64 for name in shapes.keys() - {"whitener", "rows"})
        expect(
            doubles and sizes["f"] in (0, sizes["D"]) and self.moments.count > 0,
            "the stream's statistics are unsound",
        )

    def absorb(self, model: Model, rows: ndarray, settings: Settings, denoise: bool) -> tuple[Model, ndarray]:
        """The model after these rows, and if asked their estimates, in its coordinates, from before it saw them."""
        self.moments.add(rows)
        model = replace(model, facts=replace(model.facts, samples=self.moments.count))
        z = encode(rows, model.graph.frame)
        if self._drifted(model, rows, z) or self.moments.count >= _REFRAME_GROWTH * self.framed:
            model, z = self.reframe(model, rows, settings)
        held, denoised = np.zeros(len(z), bool), np.empty((len(z) * denoise, z.shape[1]), np.float32)
        # Held-out rows are judged after the rest of their batch is learned, or sorted data would always look new.
        # That takes a second update, so large batches do it only now and then.
        marks = [int(math.log(count, _APPRAISAL_GROWTH)) for count in (self.moments.count - len(z), self.moments.count)]
        if len(z) < _APPRAISED // 4:
            held[:] = True
        elif marks[0] != marks[1]:
            held[:: max(len(z) // _APPRAISED, 4)] = True
        for part in (~held, held):
            if part.any():
                model = self._appraise(model, z[part]) if part is held else model
                model, estimates = self._grow(model, rows[part], z[part], settings, denoise)
                denoised[part[: len(denoised)]] = estimates
        return model, denoised

    def _grow(
        self, model: Model, rows: ndarray, z: ndarray, settings: Settings, denoise: bool
    ) -> tuple[Model, ndarray]:
        graph, rank = model.graph, z.shape[1]
        cap = landmark_cap(settings, rows.shape[1], rank)
        online = OnlineGraph.resume(adaptive_law(model.facts.radius_scale, rank, cap, settings.seed), graph)
        owners, denoised = online.grow(z, denoise)
        if online.turned_away:
            warn_of_cap(cap)
        return replace(model, graph=self._update(graph, online.snapshot(graph.frame), rows, z, owners)), denoised

    def _drifted(self, model: Model, rows: ndarray, z: ndarray) -> bool:
        """Whether so much energy has come from outside the subspace that a new direction could show."""
        graph, size = model.graph, int((self.moments.variances() > 0).sum())
        centred = standardise(rows, graph.frame)
        white = centred @ graph.whitener.T if len(graph.whitener) else centred
        outside = float(white.square().sum(1).double().sum()) - float(np.square(z, dtype=float).sum())
        self.excess = max(self.excess + outside - len(z) * (size - z.shape[1]) * (1 + model.rules.outside), 0.0)
        return size > z.shape[1] and self.excess > max(
            math.sqrt(size * self.moments.count), 4 * math.sqrt(size * len(z))
        )

    def reframe(self, model: Model, rows: ndarray, settings: Settings) -> tuple[Model, ndarray]:
        """Find the subspace anew and carry the cells over. `rows` are the latest, and are returned in it."""
        old, facts = model.graph, model.facts
        sigma = model.rules.sigma if settings.sigma or noise.behind(model) else None
        found = subspace.find(self.moments, sigma, facts.noise_doubt, settings.max_rank)
        # Without neighbours to look at, a σ that the spectrum does not show plainly stays as it was.
        if sigma is None and (found.complaint or found.sigma > 2 * model.rules.sigma):
            found = subspace.find(self.moments, model.rules.sigma, facts.noise_doubt, settings.max_rank)
        shrink, rank = torch.from_numpy(found.shrink), len(found.spectrum)
        turn = old.decoder.double() @ found.frame.encoder.double().T
        freedom = (self.cells.mass - 1).clamp(min=0)[:, None, None]
        scatter = (model.rules.sigma / found.sigma) ** 2 * turn.T @ self.cells.scatter @ turn
        scatter += freedom * (torch.eye(rank) - turn.T @ turn)  # new directions held noise, for all that is known
        self.cells = Cells(self.cells.mass, found.frame.encode(self.centres) * shrink, scatter)
        self.framed, self.excess = self.moments.count, 0.0
        graph = refine.unframed(old._replace(spectrum=found.spectrum, landmarks=self.cells.mean.float()))
        graph = refine.refit(graph, self.cells, tangents(settings, rank, facts.intrinsic_dim))
        graph = refine.reachable(wiring.with_entries(graph._replace(counts=old.counts)))
        z = encode(rows, found.frame) * found.shrink
        probes = graph.landmarks[torch.arange(_APPRAISED) % len(graph.landmarks)].numpy()
        return Model(*finished(graph, found, probes, model.rules.linear_share, settings), facts), z

    def _appraise(self, model: Model, z: ndarray) -> Model:
        share, risks = appraise.held_out(refine.unframed(model.graph), z, model.rules.linear_share)
        self.appraised = min(self.appraised + len(z), _RECENT, max(model.facts.samples // 4, len(z)))
        weight = len(z) / self.appraised
        self.risk += weight * (float(risks.mean()) - self.risk)
        share = model.rules.linear_share + len(z) / (len(z) + _APPRAISED) * (share - model.rules.linear_share)
        rules = model.rules._replace(linear_share=min(max(share, 1 / model.facts.samples), 0.999))
        if self.appraised < _APPRAISED:
            return replace(model, rules=rules)
        error = appraise.estimated_mse(model.graph, rules, self.risk)
        return Model(model.graph, rules, replace(model.facts, estimated_mse=error))

    def _update(self, old: Graph, grown: Graph, rows: ndarray, z: ndarray, owners: ndarray) -> Graph:
        """Add the rows to their cells, and draw the local models of those cells anew."""
        size, born = len(grown.landmarks), len(grown.landmarks) - len(old.landmarks)
        if born:
            fresh = Cells.empty(born, z.shape[1])
            self.cells = Cells(*map(torch.cat, zip(vars(self.cells).values(), vars(fresh).values(), strict=True)))
            self.centres = pad(self.centres, (0, 0, 0, born))
        taken = owners >= 0
        if not taken.any():
            return old
        touched, local = (torch.from_numpy(a) for a in np.unique(owners[taken], return_inverse=True))
        batch = Cells.of(z[taken], local.int().numpy(), np.ones(len(local), np.float32), grown.landmarks[touched])
        # Early samples came from a wider cell, seen through a rougher subspace: weigh the n-th by √n.
        cells = self.cells[touched].faded((1 - batch.mass / grown.counts[touched]).sqrt()) + batch
        self.cells[touched] = cells
        sums = torch.zeros_like(self.centres[touched]).index_add_(0, local, torch.from_numpy(rows[taken]).double())
        self.centres[touched] += (sums - batch.mass[:, None] * self.centres[touched]) / cells.mass[:, None]
        new, fields = local_models(self.cells, touched.long(), refine.around(grown)[touched], old.bases.shape[1]), {}
        for name in ("landmarks", "bases", "variances", "slack", "ranks"):
            before = getattr(old, name)
            fields[name] = before.new_zeros(size, *new[name].shape[1:])
            fields[name][tuple(map(slice, before.shape))] = before
            fields[name][touched] = new[name]
        changed = torch.zeros(size, dtype=torch.bool).index_fill_(0, touched.long(), True)
        graph = refine.lend(grown._replace(spectrum=old.spectrum, **fields))
        return wiring.embedded(graph, changed | (graph.ranks != fields["ranks"]))
