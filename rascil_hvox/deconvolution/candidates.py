"""The candidates of a minor cycle: the pixels and scales at which the residual is strong enough to be cleaned.

A candidate's strength is the magnitude of the mean residual smoothed by its shape, times its scale's bias and the
evenness of the noise there. It is in Jy/beam, and is what CLEAN compares with its thresholds. Where a spectrum
may turn its sign, it is the greater of that and the strength of the spectrum's rms; see `turning.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.pyramid import Pyramid
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team

from .interface import Group
from .peaks import peak_within, pixels_above
from .scales import Scale
from .turning import Turning, strength_of, term_images

_MARGIN = 0.8  # Of the floor, where a minor cycle stops. Sidelobes may lift what is a little under it. Arbitrary.
_SPARE = 8192  # Candidates under the floor are no more than those above it, and this many. Arbitrary.
# So many rings of pixels about so many of the strongest are candidates too, while they hold no more than so many.
# All three are arbitrary.
_RINGS = 3
_SEEDS = 512
_MOST_SURROUNDING = 4096
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])  # Its corners surround it in any plane.


def _with_neighbours(sky: Sky, pixels: np.ndarray) -> np.ndarray:
    corners = sky.lmn(pixels)[:, None] + sky.pixel_size / 2 * _TETRAHEDRON
    around, _ = sky.neighbours(corners.reshape(-1, 3))
    return np.union1d(pixels, around[around >= 0])


class Candidates(NamedTuple):
    pixels: np.ndarray  # (candidate,)
    scales: np.ndarray  # (candidate,): the number of each one's scale
    directions: np.ndarray  # (candidate, 3)
    dirty: np.ndarray  # (candidate, plane): the residual, smoothed by the candidate's shape
    flux: np.ndarray  # (candidate, plane), in the model so far
    evenness: np.ndarray  # (candidate,); see `Noise`


@dataclass(frozen=True, eq=False)
class _Layer:
    """The residual at one scale's nodes, smoothed by its shape."""

    scale: Scale
    values: np.ndarray  # Their magnitudes, times the scale's bias, are strengths.
    mask: np.ndarray
    peak: float  # the greatest strength that there would be without the bias

    def strongest(self, floor: float, most: int) -> tuple[np.ndarray, float]:
        """Up to `most` pixels that may reach the floor, and the strength of the strongest that is left out."""
        places = pixels_above(self.values, self.mask, _MARGIN * floor / self.scale.bias)
        strengths = abs(self.values[places]) * self.scale.bias
        room = min(most, 2 * int(np.count_nonzero(strengths > floor)) + _SPARE)
        left_out = 0.0
        if len(places) > room:
            order = np.argpartition(-strengths, room)
            left_out = float(strengths[order[room]])
            places = np.sort(places[order[:room]])
        pixels = places if self.scale.nodes is None else self.scale.nodes[places]
        return pixels, left_out

    def surroundings(self, sky: Sky, pixels: np.ndarray, floor: float, most: int) -> np.ndarray:
        """Up to `most` further pixels, in rings about the strongest of these. It is for the layer of points.

        What is left of a source between pixels is a ripple. Cleaning its crests raises its nulls, which would otherwise
        wait for another major cycle.
        """
        strengths = abs(self.values[pixels])
        strongest = np.argsort(-strengths, kind="stable")[:_SEEDS]
        near = pixels[strongest[strengths[strongest] > floor]]
        further = near[:0]
        for _ in range(_RINGS if len(near) else 0):
            near = _with_neighbours(sky, near)
            wider = np.setdiff1d(near[self.mask[near]], pixels)
            if len(wider) > min(most, _MOST_SURROUNDING):
                break
            further = wider
        return further


class Search:
    """Finds the candidates in the residual of one group. `look` comes first."""

    def __init__(
        self, pyramid: Pyramid, group: Group, residual: np.ndarray, evenness: np.ndarray | None, team: Team
    ) -> None:
        self._pyramid = pyramid
        self._sky = pyramid.sky
        self._group = group
        self._residual = residual
        self._evenness = evenness
        self._team = team
        self.layers: list[_Layer] = []

    def _at_nodes(self, image: np.ndarray, scales: list[Scale]) -> Iterator[np.ndarray]:
        """An image smoothed roughly to each scale, times the evenness of the noise."""
        wanted = [(scale.centres, scale.sigma) for scale in scales if scale.centres is not None]
        smoothed = self._pyramid.means(image, wanted, self._team)
        for scale in scales:
            values = next(smoothed) if scale.sigma else image
            yield values if self._evenness is None else values * scale.at_nodes(self._evenness)

    def look(
        self, mean: np.ndarray, turning: Turning, scales: list[Scale], mask: np.ndarray, is_positive: bool
    ) -> None:
        """Smooth the group's residual to each scale. The scales rise in size."""
        squares: list[Any] = [0.0] * len(scales)
        for image in term_images(turning.terms, self._group, self._residual):
            for number, values in enumerate(self._at_nodes(image, scales)):
                squares[number] += np.square(values, dtype=float)
        for scale, smoothed, square in zip(scales, self._at_nodes(mean, scales), squares, strict=True):
            values = np.maximum(smoothed, 0) if is_positive else smoothed
            is_allowed = scale.at_nodes(mask)
            peak = peak_within(values, is_allowed)
            if len(turning.terms):
                rms = np.sqrt(square)
                peak = max(peak, float(strength_of(peak_within(rms, is_allowed), turning.noise)))
                values = np.maximum(abs(values), strength_of(rms * scale.bias, turning.noise) / scale.bias)
            self.layers.append(_Layer(scale, values, is_allowed, peak))

    @property
    def is_mask_empty(self) -> bool:
        return not any(layer.mask.any() for layer in self.layers)

    def peak(self) -> float:
        """The greatest value at any scale. It leaves out the biases, so some candidate is at least this strong."""
        return max(layer.peak for layer in self.layers)

    def candidates(self, floor: float, most: list[int], model: Components) -> tuple[Candidates, float]:
        """Those that may reach the floor, up to `most` of each scale, with the components of `model`.

        Also returns the greatest strength that one which was left out may have.
        """
        parts = []
        left_out = 0.0
        for number, (layer, room) in enumerate(zip(self.layers, most, strict=True)):
            pixels, strength = layer.strongest(floor, room)
            left_out = max(left_out, strength)
            if not layer.scale.sigma:
                pixels = np.r_[pixels, layer.surroundings(self._sky, pixels, floor, room - len(pixels))]
            known = model.take(model.widths == layer.scale.width)
            pixels = np.union1d(pixels, known.pixels)
            flux = np.zeros((len(pixels), len(self._group.channels)))
            flux[np.searchsorted(pixels, known.pixels)] = known.flux[self._group.channels, self._group.pol].T
            parts.append((pixels, np.full(len(pixels), number), flux))
        pixels, scales, flux = map(np.concatenate, zip(*parts, strict=True))
        directions = self._sky.lmn(pixels)
        smoothed = [self._smoothed(channel, pixels, scales, directions) for channel in self._group.channels]
        found = Candidates(
            pixels=pixels,
            scales=scales,
            directions=directions,
            dirty=np.column_stack(smoothed),
            flux=flux,
            evenness=np.ones(len(pixels)) if self._evenness is None else self._evenness[pixels].astype(float),
        )
        return found, left_out

    def _smoothed(self, channel: int, pixels: np.ndarray, scales: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """One plane's residual at each candidate, smoothed by its shape."""
        image = self._residual[channel, self._group.pol]
        values = image[pixels].astype(float)
        gaussian_scales = [number for number in np.unique(scales) if self.layers[number].scale.sigma]
        if not gaussian_scales:
            return values
        integrand = self._sky.tree.integrand(image)
        for number in gaussian_scales:
            scale = self.layers[number].scale
            chosen = scales == number
            values[chosen] = self._sky.tree.integrals(integrand, directions[chosen], scale.sigma, self._team)
            values[chosen] /= scale.solid_angle
        return values
