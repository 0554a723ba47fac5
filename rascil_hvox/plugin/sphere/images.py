"""Functions that work pixel by pixel, or on whole images."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox.datamodels.attributes import with_beams
from rascil_hvox.datamodels.healpix import disc_centre, is_healpix
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.deconvolution.spectra import polynomial_fit
from rascil_hvox.imaging.image_model import is_brightness
from rascil_hvox.imaging.sensitivity import normalise_images
from rascil_hvox.messages import check_count
from rascil_hvox.plugin import beamed, sums
from rascil_hvox.plugin.psf import carrying, gathered_baselines

_NO_FACETS = "a HealpixImage cannot be cut into facets, and needs none: pass facets=1"


def require_one_mesh(images: Iterable[xr.Dataset | None], what: str) -> None:
    """Refuse images that do not all have the same HEALPix pixels. `what` names them in the message."""
    first, *others = (image for image in images if image is not None)
    if not all(is_healpix(image) and sums.same_mesh(first, image) for image in (first, *others)):
        raise ValueError(f"{what} must have the same HEALPix pixels: use rascil_hvox.resample_image")


def require_fluxes(image: xr.Dataset, purpose: str) -> None:
    if is_brightness(image):
        raise ValueError(
            f"{purpose} needs an image in Jy, and this one is in {image.attrs['unit']}: convert it to Jy/pixel, or "
            "predict it and subtract it from the data first"
        )


def filled(sky: Sky, template: xr.Dataset, values: np.ndarray, **attrs: Any) -> xr.Dataset:
    """As `Sky.filled`; but the result is no PSF, even if the template is."""
    return carrying(sky.filled(template, values, **attrs), baselines=None)


def create_empty_image_like(im: xr.Dataset) -> xr.Dataset:
    sky = sky_of(im)
    return filled(sky, im, np.zeros(sky.values(im).shape))


def add_image(im1: xr.Dataset, im2: xr.Dataset) -> xr.Dataset:
    require_one_mesh([im1, im2], "images that are added")
    if im1.attrs.get("unit") != im2.attrs.get("unit"):
        for image in im1, im2:
            require_fluxes(image, "adding images in different units")
    sky = sky_of(im1)
    return filled(sky, im1, sky.values(im1) + sky.values(im2))


def sum_invert_results(original: Callable[..., Any], /, image_list: Sequence[Any]) -> tuple[xr.Dataset, np.ndarray]:
    """Also for Images that were made through a primary beam."""
    results = [result for result in image_list if result is not None]
    images = [result[0] for result in results if isinstance(result, tuple | list)]
    if not any(is_healpix(image) or beamed.KEY in getattr(image, "encoding", {}) for image in images):
        return original(image_list)
    if len(results) == 1:  # With get_pb its weights are an image, which RASCIL too passes on.
        image, weights, *_ = results[0]
        return image.copy(deep=True), weights
    if any(isinstance(sumwt, xr.Dataset) for _, sumwt in results):
        raise ValueError('images that were made with get_pb cannot be summed: use restored_output="list"')
    # To fit a beam, RASCIL sums the PSFs of cubes in different bands.
    return sums.weighted_mean(results, compares_frequencies=False)


def _weight_at_centre(weights: np.ndarray, im: xr.Dataset) -> np.ndarray:
    """(frequency, polarisation, 1). Of an image with no centre, the greatest."""
    (pixel,) = sky_of(im).nearest(np.array([[0.0, 0.0, 1.0]]))
    if pixel < 0 or disc_centre(im) is None:
        return weights.max(axis=-1, keepdims=True)
    return weights[..., [pixel]]


def normalise_sumwt(im: xr.Dataset, sumwt: Any, min_weight: float = 0.1, flat_sky: bool = False) -> xr.Dataset:
    """In place. By RASCIL's rule an image of weights is changed too, unless the sky is to be flat."""
    values = im["pixels"].data
    if not isinstance(sumwt, xr.Dataset):
        normalise_images(values, np.asarray(sumwt))
        return im
    require_one_mesh([im, sumwt], "an image and its weights")
    weights = sumwt["pixels"].data
    greatest = weights.max() or 1.0
    if flat_sky:
        norm = np.sqrt(_weight_at_centre(weights, im) * weights)
        values /= np.where(norm > min_weight * greatest, norm, greatest)
    else:
        values /= greatest
        np.sqrt(weights / greatest, out=weights)
    return im


def image_raster_iter(
    im: xr.Dataset, facets: int = 1, overlap: int = 0, taper: Any = "flat", make_flat: bool = False
) -> Iterator[xr.Dataset]:
    if facets != 1:
        raise ValueError(_NO_FACETS)
    return iter([im])


def image_gather_facets(
    image_list: Sequence[xr.Dataset],
    im: xr.Dataset,
    facets: int = 1,
    overlap: int = 0,
    taper: Any = None,
    return_flat: bool = False,
) -> xr.Dataset:
    if facets != 1:
        raise ValueError(_NO_FACETS)
    if return_flat:
        sky = sky_of(im)
        return filled(sky, im, np.ones(sky.values(im).shape))
    return image_list[0].copy(deep=True)


def image_gather_channels(
    original: Callable[..., Any], image_list: Sequence[xr.Dataset], *args: Any, **kwargs: Any
) -> xr.Dataset:
    require_one_mesh(image_list, "the planes of a cube")
    carried = beamed.BeamSums.of_all(image_list)
    beam_sums = beamed.BeamSums.gathered(carried) if carried else None
    return carrying(original(image_list, *args, **kwargs), gathered_baselines(image_list), beam_sums)


def calculate_frequency_taylor_terms_from_image_list(
    im_list: Sequence[xr.Dataset], nmoment: int = 1, reference_frequency: float | None = None
) -> list[xr.Dataset]:
    """The coefficients of the powers of frequency / reference - 1, fitted with equal weights."""
    require_one_mesh(im_list, "the planes of a spectrum")
    check_count("nmoment", nmoment)
    frequency = np.concatenate([Planes.of(image).frequency for image in im_list])
    if len(frequency) > len(im_list):
        raise ValueError("Taylor terms need a list of images of one frequency plane each")
    middle = len(im_list) // 2
    reference = frequency[middle] if reference_frequency is None else reference_frequency
    fit = np.zeros((nmoment, len(im_list)))  # Terms that the planes are too few to give are zero.
    fit[: len(im_list)] = polynomial_fit(frequency, np.ones(len(frequency)), nmoment, reference)
    sky = sky_of(im_list[0])
    template = with_beams(im_list[middle], None).assign_coords(frequency=[reference])
    terms = np.einsum("ti,ifps->tfps", fit, np.array([sky.values(image) for image in im_list]))
    return [filled(sky, template, term) for term in terms]
