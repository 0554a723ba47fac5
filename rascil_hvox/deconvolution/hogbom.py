"""The minor cycle: Hogbom's CLEAN among the brightest pixels, with the PSF taken afresh for every pair of them.

Components are kept as visibilities on the sketch's baselines. A sweep images those on the active pixels, then visits
the pixels near the peak in turn, and takes a component from each that is still near the peak when its turn comes.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rascil_hvox import defaults
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Band, Options, Points, Transform
from rascil_hvox.messages import check_number

from .interface import Found, Limits, Psf
from .peaks import peak_within, pixels_above
from .pursuit import Pursuit
from .sketch import Sketch

_MOST_ACTIVE = 32768
_DEEPEST = 1e-3  # Of the peak, in one minor cycle: it works in float32.
_WATCHED = 0.7  # Of the level being cleaned. Fainter pixels keep their old values until it nears them. Arbitrary.
_SWEEP_EPSILON = 1e-4  # A tenth of _DEEPEST.


def _active_pixels(residual: np.ndarray, mask: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """The pixels that may be cleaned down to `floor`; if they are too many, the brightest, and a higher floor."""
    active = pixels_above(residual, mask, 0.8 * floor)
    if len(active) > _MOST_ACTIVE:
        active = np.sort(active[np.argpartition(-abs(residual[active]), _MOST_ACTIVE)[:_MOST_ACTIVE]])
        strength = abs(residual[active])
        floor = max(floor, min(strength.min(), 0.5 * strength.max()))
    return active, floor


class _Sweeper:
    """Images the components on the active pixels: on those alone that may soon be cleaned, if they are few."""

    def __init__(self, uvw: np.ndarray, points: np.ndarray, gridding: Options) -> None:
        self._bands = [Band.plain(uvw)]
        self._points = points
        self._options = replace(gridding, epsilon=_SWEEP_EPSILON)
        self._whole = Transform(self._bands, Points(points), self._options)

    def image(self, weighted: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
        """Returns which pixels it imaged, `wanted` among them, and their values."""
        vis = [weighted[None, :, None]]
        if 2 * len(wanted) > len(self._points):
            return slice(None), self._whole.invert(vis)[0]
        return wanted, Transform(self._bands, Points(self._points[wanted]), self._options).invert(vis)[0]


def minor_cycle(
    sky: Sky,
    residual: np.ndarray,
    mask: np.ndarray,
    sketch: Sketch,
    floor: float,
    gain: float,
    limit: int,
    gridding: Options,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Clean a flat residual, within a mask, down to `floor`. Returns pixels, fluxes and iterations."""
    scale = peak_within(residual, mask)
    if not scale > floor:
        return np.zeros(0, int), np.zeros(0), 0
    active, floor = _active_pixels(residual, mask, max(floor, _DEEPEST * scale))
    floor /= scale
    start = residual[active] / scale
    points = sky.lmn(active)
    uvw, weight, variance = sketch.estimate()
    sweeper = _Sweeper(uvw, points, gridding)
    pursuit = Pursuit(uvw, weight)
    current = start.copy()
    flux = np.zeros(len(active))
    done = 0
    while done < limit:
        peak = abs(current).max()
        # Below the sketch's own error, only a major cycle can tell what is real.
        sketch_error = np.sqrt((variance * abs(pursuit.vis) ** 2).sum() / 2)
        if peak <= max(floor, 4 * sketch_error):
            break
        level = max(peak * max(1 - gain, 0.8), floor)
        chosen = np.flatnonzero(abs(current) >= level)
        chosen = chosen[np.argsort(-abs(current[chosen]), kind="stable")]
        steps = pursuit.visit(points[chosen], start[chosen], level, gain, limit - done)
        if not steps.any():
            break
        flux[chosen] += steps
        done += int(np.count_nonzero(steps))
        imaged, explained = sweeper.image(pursuit.vis * weight, np.flatnonzero(abs(current) >= _WATCHED * level))
        current[imaged] = start[imaged] - explained
    return active[flux != 0], flux[flux != 0] * scale, done


@dataclass(frozen=True)
class Hogbom:
    """A deconvolver that finds points, in each plane by itself."""

    gain: float = defaults.GAIN
    gridding: Options = field(default_factory=Options)  # for its threads and memory

    def __post_init__(self) -> None:
        check_number("gain", self.gain, "above 0 and at most 1", lambda gain: 0 < gain <= 1)

    def deconvolve(self, residual: np.ndarray, psf: Psf, mask: np.ndarray, limits: Limits) -> Found:
        planes = residual.shape[0], residual.shape[1]
        found = [Components.none(planes)]
        iterations = np.zeros(planes, int)
        for plane, sketch in sorted(psf.sketches.items()):
            limit = int(limits.iterations[plane])
            if not limit:
                continue
            pixels, flux, iterations[plane] = minor_cycle(
                psf.sky, residual[plane], mask[plane], sketch, limits.floor[plane], self.gain, limit, self.gridding
            )
            spectrum = np.zeros((*planes, len(pixels)))
            spectrum[plane] = flux
            found.append(Components.points(pixels, spectrum))
        return Found(components=Components.merged(found), iterations=iterations)
