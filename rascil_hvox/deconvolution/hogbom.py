"""The minor cycle: Hogbom's CLEAN among the brightest pixels, with the PSF taken afresh for every pair of them.

Components are kept as visibilities on the sketch's baselines. A sweep images those on the active pixels, then visits
the pixels near the peak in turn, and takes a component from each that is still near the peak when its turn comes.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rascil_hvox import defaults
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Options, Points, Transform
from rascil_hvox.messages import check_number

from .interface import Found, Limits, Psf
from .pursuit import Pursuit
from .sketch import Sketch

_MOST_ACTIVE = 32768
_DEEPEST = 1e-3  # Of the peak, in one minor cycle: it works in float32.
_SWEEP_EPSILON = 1e-4  # A tenth of that.


def _active_pixels(strength: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """The pixels that may be cleaned down to `floor`; if they are too many, the brightest, and a higher floor."""
    active = np.flatnonzero(strength >= 0.8 * floor)
    if len(active) > _MOST_ACTIVE:
        active = np.sort(active[np.argpartition(-strength[active], _MOST_ACTIVE)[:_MOST_ACTIVE]])
        floor = max(floor, min(strength[active].min(), 0.5 * strength[active].max()))
    return active, floor


def minor_cycle(
    sky: Sky, residual: np.ndarray, sketch: Sketch, floor: float, gain: float, limit: int, gridding: Options
) -> tuple[np.ndarray, np.ndarray, int]:
    """Clean a flat residual, which is 0 outside the mask, down to `floor`. Returns pixels, fluxes and iterations."""
    strength = abs(residual)
    scale = strength.max()
    active, floor = _active_pixels(strength, max(floor, _DEEPEST * scale))
    floor /= scale
    start = residual[active] / scale
    points = sky.lmn(active)
    uvw, weight, variance = sketch.estimate()
    transform = Transform(uvw, Points(points), replace(gridding, epsilon=_SWEEP_EPSILON))
    pursuit = Pursuit(uvw, weight)
    current = start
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
        (explained,) = transform.invert((pursuit.vis * weight)[None])
        current = start - explained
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
            admitted = np.where(mask[plane], residual[plane], 0)
            if not admitted.any():
                continue
            pixels, flux, iterations[plane] = minor_cycle(
                psf.sky, admitted, sketch, limits.floor[plane], self.gain, limit, self.gridding
            )
            spectrum = np.zeros((*planes, len(pixels)))
            spectrum[plane] = flux
            found.append(Components.points(pixels, spectrum))
        return Found(components=Components.merged(found), iterations=iterations)
