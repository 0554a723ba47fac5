"""Smooths an image on any mesh, by a Gaussian whose shape may change across the field.

A wide Gaussian is applied in two halves: from the pixels to a few nodes, and from those back to the pixels. The work
then does not grow with its width. Nodes end where the image does, so near its edge the Gaussian leans inwards.
"""

import math

import numpy as np

from rascil_hvox.gridder import Team

from .pixel_tree import Ellipses, EllipsesAt, PixelTree
from .sky import Sky
from .squares import PixelSquares

_THINNEST = 0.4  # A sigma, in pixels. A long Gaussian that was thinner would pass between the pixels. Arbitrary.
_SHARPEST = 0.05  # A sigma, in pixels, that leaves the image as it is. It stands in for 0.


def _convolved(sky: Sky, pair: np.ndarray, ellipses_at: EllipsesAt, team: Team) -> np.ndarray:
    """As `PixelTree.convolved` gives it, for the pixels that have weight."""

    def halves_at(directions: np.ndarray) -> Ellipses:
        axes, sigmas = ellipses_at(directions)
        return Ellipses(axes, sigmas / math.sqrt(2))

    has_weight = pair[1] > 0
    spacing = sky.tree.narrowest(halves_at, has_weight)  # Nodes that are a sigma apart alias 5e-5 of the image.
    if spacing < 2:
        return sky.tree.convolved(pair, ellipses_at, onto=sky.tree, is_wanted=has_weight, team=team)
    nodes = PixelSquares(sky, side=1 << int(math.log2(spacing)))
    tree = PixelTree(nodes)
    on_nodes = sky.tree.convolved(pair, halves_at, onto=tree, is_wanted=nodes.visible(), team=team)
    shares = nodes.areas / nodes.areas.max()
    return tree.convolved(on_nodes * shares, halves_at, onto=sky.tree, is_wanted=has_weight, team=team)


def smoothed(sky: Sky, image: np.ndarray, ellipses_at: EllipsesAt, team: Team) -> np.ndarray:
    """The mean of a flat image under a Gaussian about each pixel. Blank pixels take no part, and stay blank.

    At least one pixel must not be blank.
    """

    def drawable_at(directions: np.ndarray) -> Ellipses:
        axes, sigmas = ellipses_at(directions)
        least = np.clip(sigmas[:, :1], _SHARPEST * sky.pixel_size, _THINNEST * sky.pixel_size)
        return Ellipses(axes, np.maximum(sigmas, least))

    is_shown = sky.visible() & np.isfinite(image)
    unit = abs(image[is_shown]).max() or 1.0  # It keeps the values within the range of float32.
    pair = np.array([np.where(is_shown, image / unit, 0), is_shown], np.float32)
    sums = _convolved(sky, pair, drawable_at, team)
    result = image.copy()
    result[is_shown] = unit * (sums[0, is_shown] / sums[1, is_shown]).astype(float)
    return result
