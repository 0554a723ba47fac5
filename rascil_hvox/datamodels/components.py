"""Components: the sources that a deconvolver finds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.pages import sparse_zeros

from .pixel_tree import Gaussians
from .sky import Sky

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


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
    def of_image(flux: np.ndarray) -> "Components":
        """A point on each pixel of (frequency, polarisation, size) that has flux."""
        lit = np.flatnonzero(flux.any(axis=(0, 1)))
        return Components.points(lit, flux[..., lit])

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
        slots = np.empty(len(order), int)  # where each of the parts' components goes in the sum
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

    @property
    def are_points(self) -> bool:
        return not self.widths.any()

    def take(self, chosen: np.ndarray) -> "Components":
        return Components(pixels=self.pixels[chosen], widths=self.widths[chosen], flux=self.flux[..., chosen])

    def in_planes(self, chosen: np.ndarray) -> "Components":
        """With no flux outside some planes, given as a (frequency, polarisation) mask."""
        return replace(self, flux=self.flux * chosen[..., None])

    def image(self, sky: Sky) -> np.ndarray:
        """Jy/pixel, as (frequency, polarisation, size). A Gaussian's pixels hold all its flux."""
        values = sparse_zeros((*self.flux.shape[:2], sky.size))
        is_point = self.widths == 0
        values[..., self.pixels[is_point]] = self.flux[..., is_point]
        gaussians = [self._gaussians(sky, width) for width in np.unique(self.widths[~is_point])]
        if gaussians:
            sky.tree.add_gaussians(values.reshape(-1, sky.size), gaussians, per_pixel=True)
        return values

    def _gaussians(self, sky: Sky, width: float) -> Gaussians:
        """The components of one width, as Gaussians whose peaks are in Jy per steradian."""
        chosen = self.widths == width
        centres = sky.lmn(self.pixels[chosen])
        sigma = width / FWHM_PER_SIGMA
        solid_angles = sky.tree.integrals(sky.tree.integrand(None), centres, sigma)
        return Gaussians.round(centres, self.flux[..., chosen].reshape(-1, len(centres)) / solid_angles, sigma)
