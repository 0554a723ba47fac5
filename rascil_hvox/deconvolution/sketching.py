"""Sketches the PSF during a pass over the data."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from rascil_hvox.datamodels.directions import basis, rotate
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.quantities import Addition, Visit, plus
from rascil_hvox.imaging.sensitivity import Sensitivity, is_seen

from .coverage import Coverage, choose_nodes
from .interface import Psf
from .sketch import SKETCH_SIZE, Sketch

_TAGS_PER_PART = 1 << 32  # Each part numbers its views in a range of its own, so that tags never clash.


@dataclass(frozen=True, eq=False)
class PlaneSketches:
    """Of one frequency plane."""

    sketches: list[Sketch]  # for each polarisation, or only for the first
    views: dict[int, Any]  # by the tags of the sketches' baselines, if the response differs between them

    def __add__(self, other: "PlaneSketches") -> "PlaneSketches":
        sketches = [ours + theirs for ours, theirs in zip(self.sketches, other.sketches, strict=True)]
        return PlaneSketches(sketches, self.views | other.views)


@dataclass(frozen=True)
class Sketching:
    """How the PSF is sketched. It is a quantity, whose totals are `PlaneSketches`."""

    every_polarisation: bool
    by_length: bool
    # Planes that are cleaned together gain from different baselines. Others share them, so that their beams agree.
    planes_differ: bool
    view_capacity: int  # of each patch's sketch, where every view is a patch

    def __call__(self, visit: Visit) -> Addition:
        """Polarisations share their random numbers, and so their baselines, if their weights are alike."""
        patch = visit.patch
        is_tagged = not patch.operator.response.is_uniform
        tag = visit.part * _TAGS_PER_PART + visit.number
        capacity = self.view_capacity if is_tagged else SKETCH_SIZE
        by_band = []
        for band, samples in enumerate(visit.samples):
            seed = [tag] if is_tagged else [visit.part, band, patch.plane if self.planes_differ else 0]
            weights = samples.weight if self.every_polarisation else samples.weight[:1]
            drawn = [
                Sketch.drawn(
                    samples.uvw,
                    samples.scales,
                    weight,
                    seed,
                    by_length=self.by_length,
                    capacity=capacity,
                    team=visit.team,
                )
                for weight in weights
            ]
            if is_tagged:
                to_sky_axes = basis(*samples.sampling.phase_centre) @ patch.sky.basis.T
                drawn = [sketch.turned(to_sky_axes).tagged(tag) for sketch in drawn]
            by_band.append(PlaneSketches(drawn, views={tag: patch.view} if is_tagged else {}))
        return plus(reduce(add, by_band))


def _coverage(operator: BoundOperator, views: dict[int, Any], sensitivity: np.ndarray, beam_cut: float) -> Coverage:
    sky = operator.sky
    response = operator.operator.response
    nodes = choose_nodes(sky, np.logical_or.reduce(is_seen(sensitivity, beam_cut), axis=(0, 1)))
    directions = rotate(sky.lmn(nodes), sky.basis)

    def power(tag: int) -> np.ndarray:
        """The mean over its view's channels, which is the first term."""
        footprint = response.footprint(views[tag], directions)
        seen = footprint.terms[0].on_sky
        assert seen is not None
        at_nodes = np.zeros((len(seen), len(nodes)))
        at_nodes[:, footprint.places] = seen
        return at_nodes

    return Coverage(nodes=sky.lmn(nodes), sensitivity=sensitivity[..., nodes], power=power)


def psf_of(
    operator: BoundOperator,
    sketched: dict[int, PlaneSketches],
    sumwt: np.ndarray,
    frequency: np.ndarray,
    sensitivity: Sensitivity,
    beam_cut: float,
) -> Psf:
    """From the totals of a `Sketching`. Spectra will be fitted at `frequency`: that of each plane's samples."""
    sketches = {
        (plane, pol): sketch
        for plane, total in sketched.items()
        for pol, sketch in enumerate(total.sketches)
        if sumwt[plane, pol] > 0
    }
    views = {tag: view for total in sketched.values() for tag, view in total.views.items()}
    coverage = _coverage(operator, views, sensitivity.sums, beam_cut) if views else None
    return Psf(sky=operator.sky, sketches=sketches, sumwt=sumwt, frequency=frequency, coverage=coverage)
