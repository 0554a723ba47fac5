"""The polynomials in frequency in which a view's beam is expanded.

They are orthonormal over the view's channels. The beam is evaluated at the nodes of Gauss's quadrature for those
channels, so the first term is the mean beam, and the errors of the expansion average to nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Polynomials:
    """By their recurrence: steps[k] p[k + 1] = (frequency - middles[k]) p[k] - steps[k - 1] p[k - 1], with p[0] = 1."""

    middles: tuple[float, ...]  # Hz, one for each polynomial
    steps: tuple[float, ...] = ()  # Hz, one fewer

    @staticmethod
    def over(frequency: np.ndarray, count: int) -> "Polynomials":
        """The first few, for channels that have at least as many distinct frequencies."""
        known = Polynomials((float(frequency.mean()),))
        for degree in range(count - 1):
            squares = known._unscaled(degree + 1, frequency) ** 2
            middle = float(np.average(frequency, weights=squares))
            known = Polynomials((*known.middles, middle), (*known.steps, float(np.sqrt(squares.mean()))))
        return known

    def __len__(self) -> int:
        return len(self.middles)

    def _unscaled(self, degree: int, frequency: np.ndarray) -> np.ndarray:
        values = (frequency - self.middles[degree - 1]) * self.at(degree - 1, frequency)
        return values if degree == 1 else values - self.steps[degree - 2] * self.at(degree - 2, frequency)

    def at(self, degree: int, frequency: np.ndarray) -> np.ndarray:
        return self._unscaled(degree, frequency) / self.steps[degree - 1] if degree else np.ones(len(frequency))

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes in Hz; and the matrix (polynomial, node) from a function's values there to its coefficients."""
        mean = self.middles[0]
        offsets, vectors = np.linalg.eigh(np.diag(np.subtract(self.middles, mean)) + np.diag(self.steps, -1))
        return mean + offsets, vectors * vectors[0]
