"""The baselines that a PSF on HEALPix carries with it.

On the sphere a PSF's pixels cannot be shifted to another source, and RASCIL hands CLEAN nothing but images. So a sketch
of the baselines travels in the Dataset's `encoding`, which copies, selections and pickles keep, and which comparisons
and files ignore.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.directions import Direction, basis
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.deconvolution.interface import Plane
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.imaging.quantities import Addition, Visit, plus

from . import beamed

_KEY = "hvox_psf_baselines"
# Samples kept of each octave of length, at 40 bytes each: in one plane, and in all the planes of a cube. Arbitrary.
_PLANE_CAPACITY = 1 << 17
_CUBE_CAPACITY = 1 << 20
_LEAST_CAPACITY = 1 << 10
_NO_DATA = Sketch({})


def _labels(planes: Planes) -> dict[Plane, str]:
    """Names by which planes are still known after a selection."""
    return {
        (channel, pol): f"{planes.frequency[channel]:.17g} {planes.polarisation[pol]}"
        for channel, pol in np.ndindex(planes.shape)
    }


def draw_sketches(visit: Visit, planes: int) -> Addition:
    """A quantity: a sketch for each polarisation of one of so many planes. One serves those of equal weights."""
    (samples,) = visit.samples
    capacity = int(np.clip(_CUBE_CAPACITY // planes, _LEAST_CAPACITY, _PLANE_CAPACITY))
    uvw = samples.uvw if visit.patch.operator.gridding.w_term else samples.uvw * [1, 1, 0]
    seed = zlib.crc32(uvw.tobytes()), zlib.crc32(samples.frequency.tobytes())  # Different data must draw differently.
    drawn: list[Sketch] = []
    for weight in samples.weight:
        if drawn and np.array_equal(weight, samples.weight[0]):
            drawn.append(drawn[0])
        else:
            drawn.append(Sketch.drawn(uvw, samples.scales, weight, seed, by_length=True, capacity=capacity))
    return plus(drawn)


@dataclass(frozen=True, eq=False)
class PsfBaselines:
    centre: Direction  # of their axes, and of the PSF
    sketches: dict[str, Sketch]  # by the label of a plane; their weights sum to its sumwt

    def __deepcopy__(self, memo: Any) -> "PsfBaselines":
        return self

    @staticmethod
    def labelled(drawn: dict[int, list[Sketch]], planes: Planes, centre: Direction) -> "PsfBaselines":
        """From the totals of `draw_sketches`."""
        sketches = {
            label: drawn[channel][pol] if channel in drawn else _NO_DATA
            for (channel, pol), label in _labels(planes).items()
        }
        return PsfBaselines(centre, sketches)

    @staticmethod
    def of(image: xr.Dataset) -> "PsfBaselines | None":
        """None unless it carries them for all its planes."""
        carried = image.encoding.get(_KEY)
        labels = _labels(Planes.of(image)).values()
        if carried is None or not set(labels) <= carried.sketches.keys():
            return None
        return PsfBaselines(carried.centre, {label: carried.sketches[label] for label in labels})

    def about(self, centre: Direction) -> "PsfBaselines":
        if centre == self.centre:
            return self
        matrix = basis(*self.centre) @ basis(*centre).T
        return PsfBaselines(centre, {label: sketch.turned(matrix) for label, sketch in self.sketches.items()})

    def in_planes_of(self, image: xr.Dataset) -> dict[Plane, Sketch]:
        """The sketch of each of the image's planes that has data."""
        labelled = {plane: self.sketches[label] for plane, label in _labels(Planes.of(image)).items()}
        return {plane: sketch for plane, sketch in labelled.items() if sketch.draws}


def required_baselines(psf: xr.Dataset) -> PsfBaselines:
    baselines = PsfBaselines.of(psf)
    if baselines is None:
        raise ValueError(
            "on HEALPix the PSF must be one that invert made with dopsf=True, or a copy, selection or "
            "sum_invert_results of such: the baselines that it carries do not survive files or arithmetic"
        )
    return baselines


def carrying(image: xr.Dataset, baselines: PsfBaselines | None, sums: beamed.BeamSums | None = None) -> xr.Dataset:
    """The same image, changed in place to carry these and not what it inherited from its template."""
    own = {_KEY: baselines, beamed.KEY: sums}
    image.encoding = {key: value for key, value in (image.encoding | own).items() if key not in own or value}
    return image


def _all_baselines(images: Sequence[xr.Dataset]) -> list[PsfBaselines]:
    """Each image's baselines, about the first one's centre; none if any image lacks them."""
    carried = [baselines for baselines in map(PsfBaselines.of, images) if baselines]
    if len(carried) < len(images):
        return []
    return [baselines.about(carried[0].centre) for baselines in carried]


def summed_baselines(results: Sequence[tuple[xr.Dataset, np.ndarray]]) -> PsfBaselines | None:
    """Those of the weighted mean of (image, sumwt) pairs, which has the first one's labels."""
    carried = _all_baselines([image for image, _ in results])
    if not carried:
        return None
    first_image, _ = results[0]
    labels = _labels(Planes.of(first_image))
    parts = {plane: [_NO_DATA] for plane in labels}
    for baselines, (image, sumwt) in zip(carried, results, strict=True):
        for plane, sketch in baselines.in_planes_of(image).items():
            if sumwt[plane] > 0:
                parts[plane].append(sketch.with_total_weight(sumwt[plane]))
    return PsfBaselines(carried[0].centre, {label: reduce(add, parts[plane]) for plane, label in labels.items()})


def gathered_baselines(images: Sequence[xr.Dataset]) -> PsfBaselines | None:
    """Those of a cube of these images. None if two of its planes have one frequency."""
    carried = _all_baselines(images)
    sketches = {label: sketch for baselines in carried for label, sketch in baselines.sketches.items()}
    if not carried or len(sketches) < sum(len(baselines.sketches) for baselines in carried):
        return None
    return PsfBaselines(carried[0].centre, sketches)
