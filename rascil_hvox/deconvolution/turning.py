"""Finds, in joined planes, a polarised source whose sign turns across the band, and so cancels in their mean.

Such a source shows in the weighted rms of its spectrum. But noise alone gives every pixel an rms, so the rms counts
only as much as the value that the noise of the planes' mean would reach as rarely. Once a component has flux, the part
of the residual that matches its spectrum counts too. That has the noise of the mean, so CLEAN goes as deep as in I.
"""

import math
from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import shared

from .interface import Group


class RmsNoise(NamedTuple):
    """Noise makes the squared rms exceed `mean + linear s + quadratic s^2` with a chance under exp(-s^2 / 2 sigma^2).

    That is Lemma 1 of Laurent and Massart (2000), and holds however much the planes' noise differs.
    """

    sigma: float = 0.0  # Jy/beam, of the planes' mean
    mean: float = 0.0
    linear: float = 0.0
    quadratic: float = 1.0

    @staticmethod
    def of(sigmas: np.ndarray, shares: np.ndarray, terms: np.ndarray) -> "RmsNoise":
        """From each plane's noise. See `Turning` for `terms`."""
        sigma = float(np.linalg.norm(shares * sigmas))
        if not sigma > 0:
            return RmsNoise()
        variances = np.linalg.svd(terms * (sigmas / sigma), compute_uv=False) ** 2  # in units of sigma^2
        return RmsNoise(
            sigma=sigma,
            mean=sigma**2 * float(variances.sum()),
            linear=sigma * math.sqrt(2) * float(np.linalg.norm(variances)),
            quadratic=float(variances.max()),
        )

    def rms_at(self, strength: float) -> float:
        return math.sqrt(self.mean + self.linear * strength + self.quadratic * strength**2)


@shared
def strength_of(rms: Any, noise: RmsNoise) -> Any:
    """The inverse of `RmsNoise.rms_at`, for a number or an array; 0 for an rms that is under the usual one of noise."""
    excess = np.maximum(rms**2 - noise.mean, 0.0)
    return (np.sqrt(noise.linear**2 + 4 * noise.quadratic * excess) - noise.linear) / (2 * noise.quadratic)


class Turning(NamedTuple):
    """How a group's spectra are judged. It has no terms if the mean is all that counts."""

    terms: np.ndarray  # (term, plane): from a spectrum to numbers whose norm is its rms, or that of its polynomial
    noise: RmsNoise = RmsNoise()


def term_images(terms: np.ndarray, group: Group, cube: np.ndarray) -> Iterator[np.ndarray]:
    """Each term of a group's planes of (frequency, polarisation, ...), one at a time."""
    for term in terms:
        yield reduce(add, (term[plane] * cube[group.channels[plane], group.pol] for plane in np.flatnonzero(term)))


def rms_image(terms: np.ndarray, group: Group, cube: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(map(np.square, term_images(terms, group, cube))))
