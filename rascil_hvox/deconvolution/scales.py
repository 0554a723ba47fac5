"""The shapes that CLEAN looks for: points, and round Gaussians of a few sizes.

Sizes and biases are WSClean's (Offringa and Smirnov 2017). A scale's size is about the whole width of its Gaussian.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.components import FWHM_PER_SIGMA
from rascil_hvox.datamodels.pyramid import Pyramid
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.gridder import Team
from rascil_hvox.messages import log, warn
from rascil_hvox.options.clean import LARGEST_SCALE, CleanOptions

from .interface import Psf

SIGMA_PER_SIZE = 3 / 16
_FIRST_SIZE = 4  # The smallest automatic size, in beams.
SMALLEST_SIZE = 4.5  # Pixels. A smaller Gaussian, drawn on them, misses its true visibilities by over 0.2%.
_NODE_SPACING = 0.75  # Sigmas. Gaussians so spaced add up to a smooth sky, with a ripple of 1e-15.
_LEAST_SEEN = 0.25  # Of an automatic scale's flux, by the shortest baseline. Arbitrary.
_UNCAPPED = 30.0  # Arbitrary.
_MOST_CUT_OFF = 1e-3  # Of a component's flux, by the edge of the image. Arbitrary.
_SURELY_CUT_OFF = 0.02  # The same by the pyramid, whose own error must be smaller. Arbitrary.


@dataclass(frozen=True, eq=False)
class Scale:
    sigma: float  # radians; 0 for points
    bias: float = 1.0  # What multiplies its peaks when they are compared with those of other scales.
    nodes: np.ndarray | None = None  # The pixels that may be centres; None for all.
    centres: np.ndarray | None = None  # their unit vectors

    @property
    def width(self) -> float:
        return FWHM_PER_SIGMA * self.sigma

    @property
    def solid_angle(self) -> float:
        """Of the Gaussian with a peak of 1. The sphere's curvature does not change it."""
        return 2 * math.pi * self.sigma**2

    def at_nodes(self, image: np.ndarray) -> np.ndarray:
        return image if self.nodes is None else image[self.nodes]


POINTS = Scale(sigma=0.0)


def by_significance(scales: list[Scale]) -> list[Scale]:
    """With biases so high that the pursuit's cap, the matched filter's, decides."""
    return [replace(scale, bias=scale.bias * _UNCAPPED) if scale.sigma else scale for scale in scales]


def _automatic_sizes(psf: Psf, beam: float) -> list[float]:
    """They double until they would fill half the field, or the baselines no longer see them."""
    draws = [draw for sketch in psf.sketches.values() for draw in sketch.draws.values()]
    axes = 2 if psf.coverage is None else 3  # Views from all over the sky have no uv plane in common.
    shortest = min(np.linalg.norm(draw.uvw[:, :axes], axis=1).min() for draw in draws)
    field = min(count * cell for count, cell in psf.sky.extent)
    sizes = [0.0]
    size = max(_FIRST_SIZE * beam, SMALLEST_SIZE * psf.sky.pixel_size)
    while size < min(field / 2, LARGEST_SCALE):
        if math.exp(-2 * (math.pi * SIGMA_PER_SIZE * size * shortest) ** 2) < _LEAST_SEEN:
            break
        sizes.append(size)
        size *= 2
    return sizes


def check_drawable(sizes: tuple[float, ...], sky: Sky) -> None:
    smallest = SMALLEST_SIZE * sky.pixel_size
    for size in sizes:
        if 0 < size < smallest:
            raise ValueError(
                f"the scale {format_angle(size)} is too small for the pixels: each of scales= must be 0, or at least "
                f"{SMALLEST_SIZE} pixels, which is {format_angle(smallest)}"
            )


def _gaussian_scales(sky: Sky, biases: dict[float, float], pyramid: Pyramid, team: Team) -> Iterator[Scale]:
    """From the bias of each size. Their nodes are those at which the whole Gaussian lies inside the image."""
    sigmas = [SIGMA_PER_SIZE * size for size in biases]
    lattices = [sky.nodes(_NODE_SPACING * sigma) for sigma in sigmas]
    wanted = [(sky.lmn(nodes), sigma) for nodes, sigma in zip(lattices, sigmas, strict=True)]
    shares = pyramid.means(None, wanted, team)
    for bias, nodes, (centres, sigma), held in zip(biases.values(), lattices, wanted, shares, strict=True):
        is_doubtful = (abs(held - 1) > _MOST_CUT_OFF / 2) & (abs(held - 1) < _SURELY_CUT_OFF)
        exact = sky.tree.integrals(sky.tree.integrand(None), centres[is_doubtful], sigma, team)
        held[is_doubtful] = exact / Scale(sigma).solid_angle
        is_whole = abs(held - 1) < _MOST_CUT_OFF
        yield Scale(sigma=sigma, bias=bias, nodes=nodes[is_whole], centres=centres[is_whole])


def choose_scales(psf: Psf, options: CleanOptions, beam: float, pyramid: Pyramid, team: Team) -> list[Scale]:
    """`beam` is the PSF's FWHM in radians."""
    if not options.multiscale:
        return [POINTS]
    sizes = options.scales or _automatic_sizes(psf, beam)
    biases = {size: options.scale_bias ** -max(math.log2(2 * size / (_FIRST_SIZE * beam)), 0) for size in sizes if size}
    scales = [POINTS] if 0 in sizes else []
    for size, scale in zip(biases, _gaussian_scales(psf.sky, biases, pyramid, team) if biases else (), strict=True):
        if scale.nodes is not None and len(scale.nodes):
            scales.append(scale)
        elif options.scales:
            warn(f"the scale {format_angle(size)} does not fit in the image, and is not used")
    if not scales:
        raise ValueError("none of scales= fits in the image")
    names = [format_angle(scale.sigma / SIGMA_PER_SIZE) if scale.sigma else "0" for scale in scales]
    log.info("scales: %s", " ".join(names))
    return scales
