"""From the sums N and S of `operator.py` to images: in true flux for users, and with even noise for CLEAN."""

from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.messages import check_number


def check_beam_cut(beam_cut: float) -> None:
    check_number("beam_cut", beam_cut, "from 0 to under 1", lambda cut: 0 <= cut < 1)


def is_seen(sensitivity: np.ndarray, beam_cut: float) -> np.ndarray:
    """Where the sensitivity (..., size) is at least the cut squared times its plane's peak."""
    return (sensitivity > 0) & (sensitivity >= beam_cut**2 * sensitivity.max(axis=-1, keepdims=True))


def true_flux(images: np.ndarray, sensitivity: np.ndarray, beam_cut: float, blank: float = np.nan) -> np.ndarray:
    """N / S, and `blank` under the cut."""
    return np.divide(images, sensitivity, out=np.full(images.shape, blank), where=is_seen(sensitivity, beam_cut))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """CLEAN sees N / sqrt(S), scaled to be true flux where S peaks. Its components are then `gain` times too faint.

    Joined planes share the gain of their sum, so that a spectrum keeps its shape.
    """

    sums: np.ndarray  # S, as (frequency, polarisation, size)
    gain: np.ndarray  # (1 or frequency, polarisation, size)
    scale: np.ndarray  # (frequency, polarisation, 1): N over this and the gain is what CLEAN sees

    @staticmethod
    def of(sums: np.ndarray, sumwt: np.ndarray, joined: bool) -> "Sensitivity":
        totals = sums.sum(axis=0, keepdims=True) if joined else sums
        peaks = totals.max(axis=-1, keepdims=True)
        shares = sumwt / np.maximum(sumwt.sum(axis=0), 1e-300) if joined else np.ones(sumwt.shape)
        gain = np.sqrt(np.maximum(totals, 0) / np.maximum(peaks, 1e-300))
        return Sensitivity(sums=sums, gain=gain, scale=shares[..., None] * peaks)

    def even_out(self, images: np.ndarray) -> None:
        """Turn N into what CLEAN sees, in place."""
        np.divide(images, self.gain, out=images, where=self.gain > 0)
        np.divide(images, self.scale, out=images, where=self.scale > 0)

    def numerator(self, even: np.ndarray) -> np.ndarray:
        """N, from what CLEAN sees."""
        return even * self.gain * self.scale

    def in_true_flux(self, components: Components) -> Components:
        gain = self.gain[..., components.pixels]
        flux = np.divide(components.flux, gain, out=np.zeros(components.flux.shape), where=gain > 0)
        return replace(components, flux=flux)
