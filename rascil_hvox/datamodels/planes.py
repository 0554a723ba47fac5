"""The frequency and polarisation axes of an image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rascil_hvox.deferred import xr


@dataclass(frozen=True, eq=False)
class Planes:
    frequency: np.ndarray  # Hz
    polarisation: tuple[str, ...]
    bandwidth: np.ndarray | None = None  # Hz; only for planes that each stand for a band of their own width

    @staticmethod
    def of(image: xr.Dataset) -> Planes:
        frequency = np.atleast_1d(np.asarray(image["frequency"].values, float))
        if image.attrs.get("spectral_type", "FREQ") != "FREQ" and len(frequency) > 1:
            raise ValueError(f"the image's spectral axis is {image.attrs['spectral_type']}, not frequency")
        return Planes(
            frequency=frequency,
            polarisation=tuple(map(str, np.atleast_1d(image["polarisation"].values))),
            bandwidth=np.atleast_1d(image["bandwidth"].values) if "bandwidth" in image.coords else None,
        )

    @staticmethod
    def spanning(channels: np.ndarray, widths: np.ndarray, count: int, polarisation: tuple[str, ...]) -> Planes:
        """`count` planes that each take an equal number of the distinct channel frequencies."""
        frequency, first = np.unique(channels, return_index=True)
        if not 1 <= count <= len(frequency):
            raise ValueError(f"cannot make {count} planes of {len(frequency)} distinct channel frequencies")
        cuts = np.arange(count + 1) * len(frequency) // count
        # A channel's edge stops halfway to its neighbour, so that no two planes overlap.
        gaps = np.diff(frequency, prepend=-np.inf, append=np.inf)
        half = np.maximum(abs(widths[first]), 1e-9 * frequency) / 2  # The floor, arbitrary, is for widths of 0.
        low = (frequency - np.minimum(half, gaps[:-1] / 2))[cuts[:-1]]
        high = (frequency + np.minimum(half, gaps[1:] / 2))[cuts[1:] - 1]
        return Planes((low + high) / 2, polarisation, high - low)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frequency), len(self.polarisation)

    def whole_band(self) -> Planes:
        """One plane that spans these, of which there are several."""
        widths = abs(np.gradient(self.frequency)) if self.bandwidth is None else self.bandwidth
        low = float((self.frequency - widths / 2).min())
        high = float((self.frequency + widths / 2).max())
        return Planes(np.array([(low + high) / 2]), self.polarisation, np.array([high - low]))

    def coords(self) -> dict[str, object]:
        extra = {} if self.bandwidth is None else {"bandwidth": ("frequency", self.bandwidth)}
        return {"frequency": self.frequency, "polarisation": list(self.polarisation), **extra}

    def assign(self, channels: np.ndarray) -> np.ndarray:
        """The plane of each channel frequency. One plane takes them all; in a cube each must have a plane."""
        count = len(self.frequency)
        if count == 1:
            return np.zeros(len(channels), int)
        if len(np.unique(self.frequency[np.isfinite(self.frequency)])) < count:
            raise ValueError(f"the image has {count} planes but no distinct frequencies for them")
        spacing = (self.frequency[-1] - self.frequency[0]) / (count - 1)
        if self.bandwidth is None and np.allclose(np.diff(self.frequency), spacing, rtol=1e-6, atol=0):
            planes = np.rint((channels - self.frequency[0]) / spacing).astype(int)  # Halves go to even, as in RASCIL.
            outside = (planes < 0) | (planes >= count)
        else:
            distance = abs(channels[:, None] - self.frequency)
            if self.bandwidth is None:
                widths = np.diff(np.sort(self.frequency)).max()
                reach = widths / 2
            else:
                widths = self.bandwidth
                reach = widths
            # A plane whose band holds the channel comes before one whose centre is nearer.
            planes = np.lexsort((distance, distance > widths / 2))[:, 0]
            outside = (distance > reach).all(axis=1)
        if outside.any():
            raise ValueError(
                f"the channel at {channels[outside][0] / 1e6:.9g} MHz is outside the image's planes, which lie from "
                f"{self.frequency.min() / 1e6:.9g} to {self.frequency.max() / 1e6:.9g} MHz"
            )
        return planes

    def groups(self, channels: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
        """Each plane that takes some of these channels, and an index that selects them."""
        assigned = self.assign(channels)
        for plane in np.unique(assigned).tolist():
            yield plane, slice(None) if (assigned == plane).all() else np.flatnonzero(assigned == plane)
