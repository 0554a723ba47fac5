"""`coadd_products`: images that were made apart, through a primary beam, as one."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.attributes import Beams, attrs_of, beams_of, with_beams
from rascil_hvox.datamodels.healpix import is_healpix, make_healpix_image, scheme_of
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.provenance import Provenance
from rascil_hvox.datamodels.sky import HealpixSky, sky_of
from rascil_hvox.datamodels.units import KELVIN
from rascil_hvox.imaging.sensitivity import is_seen
from rascil_hvox.io.atomic import PathLike, check_destinations, replacing
from rascil_hvox.io.images.formats import image_hdus, read_image
from rascil_hvox.io.images.hdus import write_fits
from rascil_hvox.io.images.weight_fits import Blanked, read_blanked, read_noise_scales, weight_hdus
from rascil_hvox.messages import log, names_unknown_options, warn
from rascil_hvox.options.products import ProductOptions
from rascil_hvox.options.record import documents

_OPTIONAL = ("model", "residual", "image", "noise")
_ALIKE = 0.1  # Restoring beams may differ by this share without a warning. Arbitrary.


def _path(prefix: PathLike, product: str) -> str:
    return f"{os.fspath(prefix)}-{product}.fits"


def _check_prefixes(prefixes: Sequence[PathLike], out: PathLike) -> None:
    if isinstance(prefixes, str | os.PathLike) or not prefixes:
        raise ValueError("prefixes must be a list of the starts of the files' names")
    paths = [os.path.realpath(_path(prefix, "weight")) for prefix in prefixes]
    if len(set(paths)) < len(paths):
        raise ValueError(f"{max(paths, key=paths.count)} is given twice")
    if os.path.realpath(_path(out, "weight")) in paths:
        raise ValueError(f"the sum would replace {out}, which is one of its parts: give it another name")
    for path in (_path(prefix, "weight") for prefix in prefixes):
        if not os.path.isfile(path):
            raise FileNotFoundError(
                f"there is no {path}: imaging writes one if it has a primary beam or a least elevation"
            )


def _same_scheme(first: xr.Dataset, other: xr.Dataset) -> bool:
    """Whether two HEALPix images have one nside, order and frame. Their pixels may differ."""
    *scheme, _ = scheme_of(first)
    *other_scheme, _ = scheme_of(other)
    return scheme == other_scheme


def _same_grid(first: xr.Dataset, other: xr.Dataset) -> bool:
    """Whether two SIN grids have one shape, and agree on the sky at their first, middle and last pixels."""
    if first["pixels"].shape != other["pixels"].shape:
        return False
    sky = sky_of(first)
    pixels = np.array([0, sky.size // 2, sky.size - 1])
    ours, theirs = (np.nan_to_num(each.lmn(pixels)) @ each.basis for each in (sky, sky_of(other)))
    return np.allclose(ours, theirs, rtol=0, atol=1e-3 * sky.pixel_size)


def _check_alike(first: xr.Dataset, other: xr.Dataset, name: str) -> None:
    planes = Planes.of(first)
    own = Planes.of(other)
    if (own.shape, own.polarisation) != (planes.shape, planes.polarisation):
        raise ValueError(f"{name} does not have the planes of the first")
    if len(planes.frequency) > 1 and not np.allclose(own.frequency, planes.frequency, rtol=1e-6, atol=0):
        raise ValueError(f"{name} does not have the frequencies of the first")
    if is_healpix(first) and is_healpix(other) and _same_scheme(first, other):
        return
    if not is_healpix(first) and not is_healpix(other) and _same_grid(first, other):
        return
    raise ValueError(
        f"{name} does not have the grid of the first: image every part with the same centre, size and scale, or on "
        "HEALPix with the same nside, order and frame"
    )


def _template(prefixes: Sequence[PathLike]) -> xr.Dataset:
    """An image with every pixel that any of the parts has."""
    first = read_image(_path(prefixes[0], "weight"))
    indices = first["pixel"].values if is_healpix(first) else np.zeros(0, int)
    provenances = []
    frequencies = []
    for prefix in prefixes:
        weight = read_image(_path(prefix, "weight"))
        _check_alike(first, weight, _path(prefix, "weight"))
        provenances.append(Provenance(*map(weight.attrs.get, Provenance._fields)))
        frequencies.append(Planes.of(weight).frequency)
        if is_healpix(weight) and not np.array_equal(indices, weight["pixel"].values):
            indices = np.union1d(indices, weight["pixel"].values)
    planes = Planes.of(first)
    if np.ptp(frequencies, axis=0).max() > 1e-6 * planes.frequency.max():
        planes = replace(planes, frequency=np.mean(frequencies, axis=0), bandwidth=None)
        first = first.drop_vars("bandwidth", errors="ignore").assign_coords(frequency=planes.frequency)
    attrs = {name: value for name, value in attrs_of(first).items() if name not in Provenance._fields}
    common = Provenance.common(provenances)
    if common.primary_beam is None and any(each.primary_beam for each in provenances):
        common = common._replace(primary_beam="one for each part of a sum")  # The sum is still in true flux.
    first.attrs = attrs | common.attrs()
    if not is_healpix(first) or np.array_equal(indices, first["pixel"].values):
        return first
    kept = {name: value for name, value in first.attrs.items() if name not in ("nside", "order", "frame")}
    nside, order, frame, _ = scheme_of(first)
    zeros = np.zeros((*planes.shape, len(indices)))
    return make_healpix_image(zeros, indices, planes, nside=nside, order=order, frame=frame, **kept)


def _heaviest_beams(beams: list[Beams | None], shares: list[float]) -> Beams | None:
    """The restoring beams of the part with most weight, with a warning if the others' differ."""
    if None in beams:
        return None
    stated = [each for each in beams if each is not None]
    heaviest = stated[int(np.argmax(shares))]
    if any(abs(each.shapes[:, :2] / heaviest.shapes[:, :2] - 1).max() > _ALIKE for each in stated):
        warn(
            "the restoring beams differ, and the sum states that of the most weight: give every part one restoring beam"
        )
    return heaviest


def _noise_scales(prefixes: Sequence[PathLike], planes: Planes) -> dict[PathLike, np.ndarray]:
    """What turns each part's weights into inverse variances."""
    stated = {prefix: read_noise_scales(_path(prefix, "weight"), planes.shape) for prefix in prefixes}
    silent = [_path(prefix, "weight") for prefix, scales in stated.items() if scales is None]
    if silent and len(prefixes) > 1:
        warn(
            f"{silent[0]} does not state its noise, so it counts by its imaging weights. That is right only for "
            "natural weighting with no taper: otherwise image that part again"
        )
    return {prefix: np.ones(planes.shape) if scales is None else scales for prefix, scales in stated.items()}


def _weighted_mean(
    noise_scales: dict[PathLike, np.ndarray], product: str, template: xr.Dataset
) -> tuple[xr.Dataset, np.ndarray]:
    """One product's mean over the parts, which are the keys of `noise_scales`, and the sum of their inverse variances.

    Where a part is blank it has no weight, except in the dirty image, whose blanked values its weight file keeps.
    """
    sky = sky_of(template)
    total, weights = np.zeros((2, *sky.values(template).shape))
    units = set()
    beams = []
    shares = []
    for prefix, scales in noise_scales.items():
        weight = read_image(_path(prefix, "weight"))
        image = read_image(_path(prefix, product))
        own = sky_of(weight)
        _check_alike(weight, image, _path(prefix, product))
        if is_healpix(image) and not np.array_equal(image["pixel"], weight["pixel"]):
            raise ValueError(f"{_path(prefix, product)} does not have the pixels of its weights")
        values = own.values(image).astype(float)
        if product == "dirty":
            read_blanked(_path(prefix, "weight")).fill(values)
        if image.attrs.get("unit") == KELVIN:  # As in Jy, the sky is taken to have a flat spectrum.
            values *= (Planes.of(image).frequency / Planes.of(template).frequency)[:, None, None] ** 2
        sensitivity = np.where(np.isfinite(values), np.nan_to_num(own.values(weight)) * scales[..., None], 0)
        places = sky.find(own.indices) if isinstance(sky, HealpixSky) and isinstance(own, HealpixSky) else slice(None)
        share = sensitivity * np.nan_to_num(values)
        total[..., places] += share**2 if product == "noise" else share
        weights[..., places] += sensitivity
        units.add(image.attrs.get("unit"))
        beams.append(beams_of(image))
        shares.append(float(sensitivity.sum()))
    if len(units) > 1:
        raise ValueError(f"the {product} images are in different units: {', '.join(sorted(map(str, units)))}")
    if product == "noise":  # That of the weighted mean: the parts' are independent.
        total = np.sqrt(total)
    blank = 0.0 if product == "model" else np.nan
    mean = np.divide(total, weights, out=np.full(total.shape, blank), where=weights > 0)
    stated_beams = _heaviest_beams(beams, shares) if product == "image" else beams[int(np.argmax(shares))]
    return sky.filled(with_beams(template, stated_beams), mean, unit=units.pop()), weights


def _optional_products(prefixes: Sequence[PathLike], out: PathLike) -> list[str]:
    """Those that every part has."""
    counts = {name: sum(os.path.isfile(_path(prefix, name)) for prefix in prefixes) for name in _OPTIONAL}
    left_out = [name for name, count in counts.items() if count < len(prefixes)]
    stale = [_path(out, name) for name in left_out if os.path.exists(_path(out, name))]
    if stale:  # A later sum would take them to go with the new weights.
        raise FileExistsError(
            f"this sum would not replace {', '.join(stale)}, nor match them: remove them, or give it another name"
        )
    if partial := [name for name in left_out if counts[name]]:
        warn(f"the sum has no {', '.join(partial)}, which only some of the parts have")
    return [name for name in _OPTIONAL if name not in left_out]


@names_unknown_options
@documents(ProductOptions)
def coadd_products(
    prefixes: Sequence[PathLike], out: PathLike, *, beam_cut: float = ProductOptions.beam_cut, overwrite: bool = False
) -> None:
    """Add up runs of `continuum_imaging` that had a primary beam or `min_elevation`, by their files.

    Each image is the mean of the parts', weighted pixel by pixel by the inverse of their noise's variance, which
    PREFIX-weight.fits gives under every weighting. With natural weighting the dirty image is that of one run over all
    the data. The model, residual, restored image and noise map are written if all the parts have them.

    Parameters
    ----------
    prefixes : list of str or Path
        The starts of the parts' names. HEALPix parts may cover different pixels of one nside, order and frame.
    out : str or Path
        The start of the names of the sums.
    {options}
    overwrite : bool
        Replace files that exist.
    """
    ProductOptions(beam_cut=beam_cut)  # Checks it.
    _check_prefixes(prefixes, out)
    products = ["dirty", *_optional_products(prefixes, out), "weight"]
    paths = [_path(out, product) for product in products]
    check_destinations(paths, overwrite)
    template = _template(prefixes)
    sky = sky_of(template)
    noise_scales = _noise_scales(prefixes, Planes.of(template))
    with replacing(paths, overwrite) as drafts:
        draft_of = dict(zip(products, drafts, strict=True))
        dirty, weights = _weighted_mean(noise_scales, "dirty", template)
        is_cut = ~is_seen(weights, beam_cut)
        blanked = Blanked.of(sky.values(dirty), is_cut)
        already_scaled = np.ones(weights.shape[:2])
        write_fits(weight_hdus(sky.filled(template, weights), blanked, already_scaled), draft_of["weight"])
        for product in products[:-1]:
            image = dirty
            if product != "dirty":
                image, _ = _weighted_mean(noise_scales, product, template)
            if product != "model":
                image = sky.filled(image, np.where(is_cut, np.nan, sky.values(image)))
            write_fits(image_hdus(image), draft_of[product])
    log.info("wrote %s", ", ".join(paths))
