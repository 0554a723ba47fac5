"""The specification, in plain NumPy: nothing here comes from the package."""

import numpy as np

C = 299792458.0


def fringes(uvw, lmn):
    """exp(+2 pi i (u l + v m + w (n - 1))), shape (sample, pixel)."""
    turns = uvw @ (lmn - [0, 0, 1]).T
    return np.exp(2j * np.pi * (turns - np.rint(turns)))


def explicit_dirty(uvw, vis, lmn):
    return np.concatenate(
        [(vis @ fringes(uvw, part)).real for part in np.array_split(lmn, len(lmn) // 256 + 1)], axis=-1
    )


def explicit_vis(uvw, image, lmn):
    return np.concatenate(
        [image @ fringes(part, lmn).conj().T for part in np.array_split(uvw, len(uvw) // 256 + 1)], axis=-1
    )


def grid_lmn(shape, cell):
    """The vectors of a SinGrid's pixels above the horizon, and the mask of those pixels."""
    l, m = np.meshgrid(-(np.arange(shape[1]) - shape[1] // 2) * cell, (np.arange(shape[0]) - shape[0] // 2) * cell)
    seen = l * l + m * m < 1
    return np.column_stack([l[seen], m[seen], np.sqrt(1 - (l * l + m * m)[seen])]), seen


def lmn_about(ra, dec, ra0, dec0):
    """Direction cosines by the textbook formulae; radians."""
    l = np.cos(dec) * np.sin(ra - ra0)
    m = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    return np.stack([l, m, np.sin(dec) * np.sin(dec0) + np.cos(dec) * np.cos(dec0) * np.cos(ra - ra0)], axis=-1)


def healpix_lmn(image, ra0, dec0):
    """Of a HealpixImage's pixels, by healpy and astropy."""
    import healpy
    from astropy.coordinates import SkyCoord

    lon, lat = healpy.pix2ang(
        image.attrs["nside"], image["pixel"].values, nest=image.attrs["order"] == "nested", lonlat=True
    )
    icrs = SkyCoord(lon, lat, unit="deg", frame=image.attrs["frame"]).icrs
    return lmn_about(icrs.ra.rad, icrs.dec.rad, ra0, dec0)


def error(value, exact):
    """Relative l2."""
    return np.linalg.norm(np.ravel(value - exact)) / np.linalg.norm(np.ravel(exact))


def noise(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def cap(random, count, radius, axis=(0, 0, 1)):
    """Random unit vectors within `radius` of an axis."""
    z, angle = 1 - random.random(count) * 2 * np.sin(radius / 2) ** 2, random.uniform(0, 2 * np.pi, count)
    frame = np.linalg.svd(np.array([axis], float))[2]
    frame *= np.sign(frame[0] @ axis)
    points = np.column_stack([z, np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle)]) @ frame
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def gaussian_points(centre, sigmas, angle=0.0, steps=41):
    """Unit vectors and fluxes that make up a Gaussian of 1 Jy about (l, m, n), out to five sigmas.

    Its exponent is quadratic in the coordinates of Lambert's equal-area projection, where distance is the chord.
    `angle` is that of the first sigma, from the m axis's direction through the l axis's.
    """
    x, y = np.meshgrid(*[np.linspace(-5, 5, steps)] * 2)
    flux = np.exp(-0.5 * (x**2 + y**2)).ravel()
    east = np.cross([0, 1, 0], centre) / np.linalg.norm(np.cross([0, 1, 0], centre))
    north = np.cross(centre, east)
    major = np.sin(angle) * east + np.cos(angle) * north
    offsets = sigmas[0] * x.reshape(-1, 1) * major + sigmas[1] * y.reshape(-1, 1) * np.cross(centre, major)
    chord2 = (offsets**2).sum(axis=1, keepdims=True)
    return (1 - chord2 / 2) * centre + np.sqrt(1 - chord2 / 4) * offsets, flux / flux.sum()
