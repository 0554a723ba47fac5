"""Components: the sources that a deconvolver finds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .sky import Sky

_GAUSSIAN_REACH = 5.0  # Sigmas. Beyond them lies 4e-6 of the flux, which the pixels within take up.
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True, eq=False)
class Components:
    """Round Gaussians or points, each centred on a pixel of a sky. No two share both pixel and width."""

    pixels: np.ndarray  # (component,)
    widths: np.ndarray  # (component,), the shape: a FWHM in radians, or 0 for a point
    flux: np.ndarray  # (frequency, polarisation, component), the spectrum: Jy in each plane

    @staticmethod
    def points(pixels: np.ndarray, flux: np.ndarray) -> "Components":
        return Components(pixels=pixels, widths=np.zeros(len(pixels)), flux=flux)

    @staticmethod
    def none(planes: tuple[int, int]) -> "Components":
        return Components.points(np.zeros(0, int), np.zeros((*planes, 0)))

    @staticmethod
    def merged(parts: list["Components"]) -> "Components":
        """Their sum, in the order of pixels."""
        pixels = np.concatenate([part.pixels for part in parts])
        widths = np.concatenate([part.widths for part in parts])
        order = np.lexsort((widths, pixels))
        is_new = np.ones(len(order), bool)
        is_new[1:] = (np.diff(pixels[order]) != 0) | (np.diff(widths[order]) != 0)
        slots = np.empty(len(order), int)
        slots[order] = np.cumsum(is_new) - 1
        flux = np.zeros((*parts[0].flux.shape[:2], np.count_nonzero(is_new)))
        start = 0
        for part in parts:
            flux[..., slots[start : start + len(part)]] += part.flux
            start += len(part)
        return Components(pixels=pixels[order[is_new]], widths=widths[order[is_new]], flux=flux)

    def __len__(self) -> int:
        return len(self.pixels)

    def __add__(self, other: "Components") -> "Components":
        return Components.merged([self, other])

    def in_planes(self, chosen: np.ndarray) -> "Components":
        """With no flux outside some planes, given as a (frequency, polarisation) mask."""
        return replace(self, flux=self.flux * chosen[..., None])

    def as_points(self, sky: Sky) -> "Components":
        """The same flux, with each Gaussian drawn on the pixels around it."""
        is_point = self.widths == 0
        parts = [Components.points(self.pixels[is_point], self.flux[..., is_point])]
        for k in np.flatnonzero(~is_point):
            (centre,) = sky.lmn(self.pixels[k : k + 1])
            sigma = self.widths[k] / _FWHM_PER_SIGMA
            around = sky.near(centre, _GAUSSIAN_REACH * sigma)
            lmn = sky.lmn(around)
            shares = np.exp(-0.5 * ((lmn - centre) ** 2).sum(axis=1) / sigma**2) * sky.solid_angles(lmn)
            parts.append(Components.points(around, self.flux[..., k, None] * shares / shares.sum()))
        return Components.merged(parts)

    def image(self, sky: Sky) -> np.ndarray:
        """Jy/pixel, as (frequency, polarisation, size)."""
        points = self.as_points(sky)
        values = np.zeros((*self.flux.shape[:2], sky.size))
        values[..., points.pixels] = points.flux
        return values
