"""A few directions that tell where a model's flux lies: each stands for an equal share of it, without its sign."""

import numpy as np

from rascil_hvox.datamodels.sky import Sky


def drawn_by_flux(flux: np.ndarray, count: int) -> np.ndarray:
    """Indices into some absolute fluxes; none if all are 0."""
    running = np.cumsum(flux, dtype=float)
    if not (flux.any() and np.isfinite(running[-1])):
        return np.arange(0)
    return np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])


def pixel_probes(sky: Sky, flux: np.ndarray, count: int) -> np.ndarray:
    """The (l, m, n) of pixels, for a `flux` of shape (frequency, polarisation, size)."""
    absolute = sum(abs(plane).sum(axis=0) for plane in flux)
    return sky.lmn(drawn_by_flux(np.where(sky.visible(), absolute, 0), count))
