"""Replaces a band's weighted samples by fewer, at nodes in time, which give the same images.

With L as in `gridder/times/nodes.py`, a node has the weight L.T W and the value L.T (W V) / L.T W. A weight may be
negative. Nodes that serve the field give the dirty image. Nodes that serve twice the field also have the data's PSF
between any two pixels, so a model can be subtracted from them as from the data. Their misfit then differs from the
data's by a constant.

Nodes do not show the noise. For that a few pairs of rows, the *witnesses*, are kept as they are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.datamodels.chunk import NO_ANTENNA
from rascil_hvox.datamodels.directions import Direction, basis
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import (
    FEWEST_SAMPLES,
    BaselineRows,
    Bounds,
    Options,
    Team,
    TimeNodes,
    Tolerances,
    UvwBand,
    bounds_of,
    by_antennas,
    by_stride,
    find_nodes,
    is_safe,
)

from .samples import Condensation, LeftPower, StokesSamples, left_power
from .thermal import Thermal
from .weighting import unit_noise

# Shares of epsilon. The second is small because it is cheap, and because nodes cannot be made again for a result that
# nearly cancels, as the gridder's own are. Both are arbitrary.
_PATH_SHARE = 1 / 3.5
_SERIES_SHARE = 1 / 30
# A misfit is the small difference of sums as large as the data's power. It is trusted down to so many roundings of that
# power, and to this share of epsilon. Both are arbitrary.
_ROUNDINGS = 10
_MISFIT_SHARE = 0.1
_LEAST_POWER = 1e-2  # Samples that lose more of their power than this on the way to nodes are kept. Arbitrary.
_WITNESS_SAMPLES = 1 << 17  # Arbitrary.
_FEWEST_WITNESSES = 2048  # Rows. Arbitrary.
_MOST_WITNESSES = 1 / 8  # Of the rows. Arbitrary.
_ROW_BYTES = 40  # Its uvw, time and antennas.
_BATCH = 1 << 14  # Pixels whose directions are made at once. Arbitrary.


def _field(sky: Sky, centre: Direction, team: Team) -> Bounds:
    """Of the sky's pixels, about a phase centre."""
    own = bounds_of(sky.mesh, _BATCH, team)
    if centre == sky.centre:
        return own
    apart = 2 * math.asin(min(math.dist(basis(*centre)[2], sky.basis[2]) / 2, 1))
    angle = min(apart + 2 * math.asin(math.sqrt(min(own.depth / 2, 1))), math.pi)
    radius = math.sin(min(angle, math.pi / 2))
    return Bounds(l=radius, m=radius, radius=radius, depth=2 * math.sin(angle / 2) ** 2)


def _separations(field: Bounds) -> Bounds:
    """Of any two of its pixels. Since n - 1 has one sign, its differences are no larger than it is."""
    return Bounds(l=2 * field.l, m=2 * field.m, radius=2 * field.radius, depth=field.depth)


def _baseline_rows(samples: StokesSamples) -> BaselineRows | None:
    sampling = samples.sampling
    if min(sampling.antenna1.min(), sampling.antenna2.min()) <= NO_ANTENNA:
        return by_stride(sampling.uvw)
    return by_antennas(sampling.antenna1, sampling.antenna2, sampling.time)


def _witnesses(baselines: BaselineRows, channels: int) -> np.ndarray:
    """Random rows, each with the next of its baseline."""
    pairs = baselines.counts // 2
    ends = np.cumsum(pairs)
    rows = min(max(_WITNESS_SAMPLES // channels, _FEWEST_WITNESSES), _MOST_WITNESSES * 2 * ends[-1])
    drawn = np.unique(np.random.default_rng(0).integers(0, ends[-1], math.ceil(rows / 2)))
    chosen = np.searchsorted(ends, drawn, side="right")
    times = 2 * (drawn - (ends - pairs)[chosen])
    return baselines.rows_at(chosen[:, None], times[:, None] + [0, 1]).ravel()


@dataclass(frozen=True)
class Condensing:
    """What the nodes of a run must serve."""

    applies_models: bool  # or anything else that has fringes of its own, such as a PSF away from the phase centre
    measures_noise: bool  # by neighbouring samples, as well as by the misfit
    planes: int  # frequency planes, which share their rows, but not their nodes

    def plan(self, samples: StokesSamples, sky: Sky, gridding: Options, team: Team) -> "Condenser | None":
        """For samples that still have their data weights; None if they would hardly shrink."""
        if samples.weight[0].size < FEWEST_SAMPLES or gridding.method != "auto" or not gridding.epsilon:
            return None
        baselines = _baseline_rows(samples)
        if baselines is None:
            return None
        field = _field(sky, samples.sampling.phase_centre, team)
        witnesses = _witnesses(baselines, len(samples.frequency)) if self.measures_noise else np.zeros(0, int)
        nodes = find_nodes(
            UvwBand(samples.uvw, samples.scales, samples.weight),
            baselines,
            field=_separations(field) if self.applies_models else field,
            tolerances=Tolerances(path=_PATH_SHARE * gridding.epsilon, series=_SERIES_SHARE * gridding.epsilon),
            team=team,
            kept=witnesses,
        )
        value_bytes = samples.vis[:, 0].nbytes + samples.weight[:, 0].nbytes
        held_bytes = len(samples.uvw) * (value_bytes + _ROW_BYTES / self.planes)
        if nodes is None or nodes.count * (value_bytes + _ROW_BYTES) > held_bytes:
            return None
        return Condenser(nodes, witness_rows=witnesses, witnesses=samples.in_rows(witnesses), epsilon=gridding.epsilon)


@dataclass(frozen=True, eq=False)
class Condenser:
    """Of one band."""

    nodes: TimeNodes
    witness_rows: np.ndarray
    witnesses: StokesSamples  # a copy, with the data weights
    epsilon: float

    def _gathered(self, samples: StokesSamples, team: Team) -> StokesSamples | None:
        shape = len(samples.vis), self.nodes.count, len(samples.frequency)
        vis = np.empty(shape, samples.vis.dtype)
        weight = np.empty(shape, samples.weight.dtype)
        for pol in range(len(vis)):
            squares = self.nodes.gather(samples.vis[pol], samples.weight[pol], team, vis[pol], weight[pol])
            is_sound = is_safe(squares.of_rows) and squares.of_nodes > _LEAST_POWER * squares.of_rows
            if not is_sound and samples.vis[pol].any():
                return None
        rows = self.nodes.rows()
        given = samples.sampling
        sampling = replace(
            given,
            uvw=self.nodes.uvw(),
            time=given.time[rows],
            antenna1=given.antenna1[rows],
            antenna2=given.antenna2[rows],
        )
        return StokesSamples(sampling, vis=vis, weight=weight)

    def condensed(self, samples: StokesSamples, of_unit_noise: Thermal, team: Team) -> StokesSamples | None:
        """Of the samples that it was planned for, with their imaging weights. None if their values do not allow it."""
        nodes = self._gathered(samples, team)
        if nodes is None:
            return None
        misfit = left_power([samples], None, team).misfit
        offset = misfit - left_power([nodes], None, team).misfit
        if not np.isfinite(offset).all():
            return None
        witnessed = unit_noise(imaging=samples.weight[:, self.witness_rows], given=self.witnesses.weight)
        condensation = Condensation(
            misfit_offset=offset,
            least_misfit=misfit * max(_ROUNDINGS * np.finfo(samples.weight.dtype).eps, _MISFIT_SHARE * self.epsilon),
            witnesses=len(self.witness_rows),
            of_unit_noise=LeftPower(of_unit_noise.misfit, of_unit_noise.variance),
            witnessed_noise=LeftPower(witnessed.misfit, witnessed.variance),
        )
        return replace(nodes, condensation=condensation)
