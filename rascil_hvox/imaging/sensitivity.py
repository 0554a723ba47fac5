"""From the sums N and S of `quantities.py` to images: in true flux for users, and with even noise for solvers."""

from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.datamodels.components import Components

_TINY = 1e-300  # Keeps a plane that has no weight from dividing by zero.


def is_seen(sensitivity: np.ndarray, beam_cut: float) -> np.ndarray:
    """Where the sensitivity (..., size) is at least the cut squared times its plane's peak."""
    return (sensitivity > 0) & (sensitivity >= beam_cut**2 * sensitivity.max(axis=-1, keepdims=True))


def _divided(images: np.ndarray, sensitivity: np.ndarray, beam_cut: float, blank: float = np.nan) -> np.ndarray:
    """`true_flux`, in place."""
    seen = is_seen(sensitivity, beam_cut)
    np.divide(images, sensitivity, out=images, where=seen)
    np.copyto(images, blank, where=~seen)
    return images


def true_flux(images: np.ndarray, sensitivity: np.ndarray, beam_cut: float, blank: float = np.nan) -> np.ndarray:
    """N / S, and `blank` under the cut."""
    return _divided(images.astype(float), sensitivity, beam_cut, blank)


def normalise_images(images: np.ndarray, sumwt: np.ndarray) -> None:
    """Divide each plane by its sum of weights, in place. One whose sum is not positive becomes zero."""
    images *= np.divide(1, sumwt, out=np.zeros(sumwt.shape), where=sumwt > 0)[..., None]


def mean_over_frequency(cube: np.ndarray, sumwt: np.ndarray) -> np.ndarray:
    """The weighted mean of the planes, as a cube of one."""
    shares = np.divide(sumwt, sumwt.sum(axis=0), out=np.zeros(sumwt.shape), where=sumwt > 0)
    return np.einsum("fp,fps->ps", shares, cube)[None]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """An even image is N / sqrt(S), scaled to be true flux where S peaks. Elsewhere it is `relative` times too faint.

    Joined planes share the relative sensitivity of their sum, so that a spectrum keeps its shape.
    """

    sums: np.ndarray  # S, as (frequency, polarisation, size); or with one pixel that stands for all, if it is uniform
    relative: np.ndarray | None  # (1 or frequency, polarisation, size); None if it is uniform, and so 1
    scale: np.ndarray  # (frequency, polarisation): N over this and `relative` is the even image

    @staticmethod
    def uniform(sumwt: np.ndarray) -> "Sensitivity":
        return Sensitivity(sums=sumwt[..., None], relative=None, scale=sumwt)

    @staticmethod
    def of(sums: np.ndarray, sumwt: np.ndarray, joined: bool) -> "Sensitivity":
        totals = sums.sum(axis=0, keepdims=True) if joined else sums
        peaks = totals.max(axis=-1)
        shares = sumwt / np.maximum(sumwt.sum(axis=0), _TINY) if joined else np.ones(sumwt.shape)
        squares = np.maximum(totals, 0)
        squares /= np.maximum(peaks, _TINY)[..., None]
        return Sensitivity(sums=sums, relative=np.sqrt(squares, out=squares), scale=shares * peaks)

    def even_out(self, images: np.ndarray) -> np.ndarray:
        """Turn N into the even image, in place."""
        if self.relative is not None:
            np.divide(images, self.relative, out=images, where=self.relative > 0)
        normalise_images(images, self.scale)
        return images

    def summed_from(self, even: np.ndarray) -> np.ndarray:
        """N, from the even image."""
        images = even * self.scale[..., None]
        if self.relative is not None:
            images *= self.relative
        return images

    def summed(self, whole_band: bool) -> np.ndarray:
        """S, of every plane or of the whole band."""
        return self.sums.sum(axis=0, keepdims=True) if whole_band else self.sums

    def in_true_flux(self, even: np.ndarray, whole_band: bool, beam_cut: float) -> np.ndarray:
        """N / S from an even image: of every plane, or of the whole band. It is not a copy if the two are the same."""
        if self.relative is None:
            return mean_over_frequency(even, self.scale) if whole_band else even
        images = self.summed_from(even)
        return _divided(images.sum(axis=0, keepdims=True) if whole_band else images, self.summed(whole_band), beam_cut)

    def even_components(self, components: Components) -> Components:
        """The reverse of `true_components`, where the beam sees them."""
        if self.relative is None:
            return components
        return replace(components, flux=components.flux * self.relative[..., components.pixels])

    def true_components(self, components: Components) -> Components:
        """From components that were found in even images."""
        if self.relative is None:
            return components
        relative = self.relative[..., components.pixels]
        flux = np.divide(components.flux, relative, out=np.zeros(components.flux.shape), where=relative > 0)
        return replace(components, flux=flux)
