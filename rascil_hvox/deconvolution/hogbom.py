"""The minor cycle: Hogbom's CLEAN among the brightest pixels, with the PSF taken afresh for every pair of them.

Components are kept as visibilities on the sketch's baselines. A sweep images those on the active pixels, then visits
the pixels near the peak in turn, and takes a component from each that is still near the peak when its turn comes.
"""

from typing import Any

import numpy as np

from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Gridder

from .pursuit import Pursuit
from .sketch import Sketch

_MOST_ACTIVE = 32768
_DEEPEST = 1e-3  # Of the peak, in one minor cycle: it works in float32.


def _active_pixels(strength: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """The pixels that may be cleaned down to `floor`; if they are too many, the brightest, and a higher floor."""
    active = np.flatnonzero(strength >= 0.8 * floor)
    if len(active) > _MOST_ACTIVE:
        active = np.sort(active[np.argpartition(-strength[active], _MOST_ACTIVE)[:_MOST_ACTIVE]])
        floor = max(floor, min(strength[active].min(), 0.5 * strength[active].max()))
    return active, floor


def minor_cycle(
    sky: Sky, residual: np.ndarray, sketch: Sketch, floor: float, gain: float, limit: int, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Clean a flat residual, which is 0 outside the mask, down to `floor`. Returns pixels, fluxes and iterations."""
    strength = abs(residual)
    scale = strength.max()
    active, floor = _active_pixels(strength, max(floor, _DEEPEST * scale))
    start, points, floor = residual[active] / scale, sky.lmn(active), floor / scale
    uvw, weight, variance = sketch.estimate()
    gridder = Gridder.borrowing(uvw, points, **options | {"epsilon": 1e-4})
    pursuit = Pursuit(uvw, weight)
    current, flux, done = start, np.zeros(len(active)), 0
    while done < limit:
        peak = abs(current).max()
        # Below the sketch's own error, only a major cycle can tell what is real.
        if peak <= max(floor, 4 * np.sqrt((variance * abs(pursuit.vis) ** 2).sum() / 2)):
            break
        level = max(peak * max(1 - gain, 0.8), floor)
        chosen = np.flatnonzero(abs(current) >= level)
        chosen = chosen[np.argsort(-abs(current[chosen]), kind="stable")]
        steps = pursuit.visit(points[chosen], start[chosen], level, gain, limit - done)
        if not steps.any():
            break
        flux[chosen] += steps
        done += int(np.count_nonzero(steps))
        current = start - gridder.invert(pursuit.vis * weight)
    return active[flux != 0], flux[flux != 0] * scale, done
