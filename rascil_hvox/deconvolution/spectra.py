"""Polynomial spectra, fitted by weighted least squares."""

import numpy as np


def polynomial_fit(frequency: np.ndarray, weight: np.ndarray, terms: int, reference: float) -> np.ndarray:
    """(term, plane): from fluxes to the coefficients of the powers of frequency / reference - 1."""
    offsets = frequency / reference - 1
    span = abs(offsets).max() or 1.0  # Powers of offsets in units of it are well conditioned, however narrow the band.
    powers = np.arange(min(terms, len(frequency)))
    design = np.sqrt(weight)[:, None] * (offsets[:, None] / span) ** powers
    return np.linalg.pinv(design) * np.sqrt(weight) / span ** powers[:, None]


def rms_terms(weight: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """(term, plane): from fluxes to numbers whose norm is their weighted rms, after a projection if it is not empty."""
    roots = np.sqrt(weight)
    if not len(projection):
        return np.diag(roots)
    values, vectors = np.linalg.eigh(roots[:, None] * projection / roots)  # The values are 0 or 1.
    return np.ascontiguousarray(vectors.T[values > 0.5] * roots)


def polynomial_projection(frequency: np.ndarray, weight: np.ndarray, terms: int) -> np.ndarray:
    """(plane, plane): from fluxes to those of the polynomial that fits them."""
    reference = float(frequency.mean())
    fit = polynomial_fit(frequency, weight, terms, reference)
    return (frequency[:, None] / reference - 1) ** np.arange(len(fit)) @ fit
