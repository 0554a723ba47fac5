"""Models as a user would bring them, and data that hold them by the explicit sum."""

import numpy as np
from astropy.coordinates import SkyCoord

from builders import CENTRE, FREQUENCY, change, column, measurement_set
from reference import C, explicit_vis, noise
from surveys import tangent_axes, vectors

LINEAR = ("XX", "XY", "YX", "YY")
CIRCULAR = ("RR", "RL", "LR", "LL")
REFERENCE = 1.03e8
FWHM = np.sqrt(8 * np.log(2))
JY_PER_KELVIN = 2 * 1380.649 / C**2  # in a steradian, at 1 Hz
_FROM_STOKES = {
    LINEAR: [[1, 1, 0, 0], [0, 0, 1, 1j], [0, 0, 1, -1j], [1, -1, 0, 0]],
    CIRCULAR: [[1, 0, 0, 1], [0, 1, 1j, 0], [0, 1, -1j, 0], [1, 0, 0, -1]],
}


def axes_at(centre=CENTRE):
    return tangent_axes(vectors(SkyCoord(*centre, unit="rad")))


def towards(l, m):
    """ICRS vectors, from direction cosines about `CENTRE`."""
    l, m = np.atleast_1d(l, m)
    return np.column_stack([l, m, np.sqrt(1 - l * l - m * m)]) @ axes_at()


def values(image):
    return image["pixels"].values.astype(float)


def stokes_sums(path, directions, flux, centre=CENTRE):
    """(row, channel, Stokes parameter). `flux` broadcasts to (channel, Stokes parameter, source)."""
    uvw = -column(path, "UVW")
    lmn = directions @ axes_at(centre).T
    spectra = flux * np.ones((len(FREQUENCY), 1, len(lmn)))
    sums = [explicit_vis(uvw * f / C, own, lmn).T for f, own in zip(FREQUENCY, spectra, strict=True)]
    return np.stack(sums, axis=1)


def set_data(path, stokes, correlations=LINEAR):
    matrix = np.array(_FROM_STOKES[correlations])[:, : stokes.shape[-1]]
    change(path, "DATA", lambda _: (stokes @ matrix.T).astype(np.complex64))


def observe(path, directions, flux, correlations=LINEAR, centre=CENTRE, sigma=0.0):
    measurement_set(path, centre=centre, correlations=correlations)
    stokes = stokes_sums(path, directions, flux, centre)
    set_data(path, stokes + sigma * noise(np.random.default_rng(1), *stokes.shape), correlations)
    return path


def write_list(path, directions, stokes, index=0.0, sigmas=(0, 0), angle=0.0, is_absolute=True):
    """`stokes` is (Stokes parameter, source). All share a spectral index and a shape, which is in radians."""
    ra, dec = np.degrees([np.arctan2(directions[:, 1], directions[:, 0]) % (2 * np.pi), np.arcsin(directions[:, 2])])
    major, minor = np.degrees(sigmas) * 3600 * FWHM
    stokes = np.atleast_2d(stokes)
    lines = [
        f"Format = Name, Type, Ra, Dec, {', '.join('IQUV'[: len(stokes)])}, SpectralIndex, ReferenceFrequency, "
        "MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute"
    ]
    for k, flux in enumerate(stokes.T):
        cells = [f"a{k}", "GAUSSIAN" if major else "POINT", f"{ra[k]:.12f}deg", f"{dec[k]:.12f}deg", *flux]
        cells += [f"[{index}]", REFERENCE, major, minor, np.degrees(angle), str(is_absolute).lower()]
        lines.append(", ".join(map(str, cells)))
    path.write_text("\n".join(lines) + "\n")
    return path
