"""The minor cycle: Hogbom's CLEAN among the brightest pixels, with the PSF taken afresh for every pair of them.

Components are kept as visibilities on the sketch's baselines. A sweep images those on the active pixels, then visits
the pixels near the peak in turn, and takes a component from each that is still near the peak when its turn comes.
"""

from typing import Any

import numpy as np

from ..gridder import Gridder
from ..gridder.jit import kernel
from ..gridder.phasor import phasor
from ..gridder.simd import fma, imag, lanes, load, load_pairs, real, store_pairs, total, zeros
from ..imaging.sky import Sky
from .sketch import Sketch

_MOST_ACTIVE = 32768
_DEEPEST = 1e-3  # Of the peak, in one minor cycle: it works in float32.
_LANES = 16


@kernel
def _visit(
    points: np.ndarray,
    values: np.ndarray,
    level: float,
    gain: float,
    limit: int,
    uvw: np.ndarray,
    weight: np.ndarray,
    model: np.ndarray,
    fringe: np.ndarray,
    steps: np.ndarray,
) -> int:
    """Fill `steps` with the flux taken at each point, and add it to `model`. `values`: the residual without `model`."""
    like, size, taken = zeros(weight, 1), len(weight), 0
    for k in range(len(points)):
        explained = like
        for j in range(0, size, lanes(like)):
            turns = load(uvw, j, like) * points[k, 0] + load(uvw, size + j, like) * points[k, 1]
            z, v = (
                phasor(fma(load(uvw, 2 * size + j, like), points[k, 2] - 1, turns) * -1, weight),
                load_pairs(model, 2 * j),
            )
            store_pairs(fringe, 2 * j, z)
            explained = fma(real(z) * real(v) + imag(z) * imag(v), load(weight, j, like), explained)
        value = values[k] - total(explained)
        if abs(value) >= level:
            steps[k], taken = gain * value, taken + 1
            for j in range(0, 2 * size, 2 * lanes(like)):
                store_pairs(model, j, load_pairs(model, j) + load_pairs(fringe, j) * steps[k])
            if taken == limit:
                break
    return taken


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

    padding = -len(weight) % _LANES
    columns, weights = np.pad(uvw, ((0, padding), (0, 0))).T.copy(), np.pad(weight, (0, padding)).astype(np.float32)
    model, fringe = np.zeros((2, 2 * len(weights)), np.float32)
    vis = model.view(np.complex64)[: len(weight)]
    current, flux, done = start, np.zeros(len(active)), 0
    while done < limit:
        peak = abs(current).max()
        # Below the sketch's own error, only a major cycle can tell what is real.
        if peak <= max(floor, 4 * np.sqrt((variance * abs(vis) ** 2).sum() / 2)):
            break
        level = max(peak * max(1 - gain, 0.8), floor)
        chosen = np.flatnonzero(abs(current) >= level)
        chosen = chosen[np.argsort(-abs(current[chosen]), kind="stable")]
        steps = np.zeros(len(chosen))
        taken = _visit(points[chosen], start[chosen], level, gain, limit - done, columns, weights, model, fringe, steps)
        if not taken:
            break
        flux[chosen] += steps
        done += taken
        current = start - gridder.invert(vis * weight)
    return active[flux != 0], flux[flux != 0] * scale, done
