"""Responses: what multiplies the sky before it is transformed, and the image after."""

from typing import Protocol

import numpy as np

from rascil_hvox.datamodels.sky import SinSky


class Response(Protocol):
    def apply(self, values: np.ndarray, pixels: np.ndarray | None = None) -> np.ndarray:
        """`values` (..., pixel) times the response at these pixels of the sky; by default, at all of them."""


class Unity:
    """WSClean's values: a source of 1 Jy peaks at 1 everywhere."""

    def apply(self, values: np.ndarray, pixels: np.ndarray | None = None) -> np.ndarray:
        return values


class OverN:
    """The factor 1/n that ng applies on a SIN grid; 0 beyond the horizon."""

    def __init__(self, sky: SinSky) -> None:
        self._n = sky.n()

    def apply(self, values: np.ndarray, pixels: np.ndarray | None = None) -> np.ndarray:
        return values / (self._n if pixels is None else self._n[pixels])
