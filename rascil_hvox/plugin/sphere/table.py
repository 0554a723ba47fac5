"""Which of RASCIL's functions are wrapped for a HealpixImage, and how. Other calls go on as they came."""

from collections.abc import Callable
from typing import Any, NoReturn

from rascil_hvox.datamodels.healpix import is_healpix
from rascil_hvox.messages import warn
from rascil_hvox.plugin.patching import Wrapper

from . import beams, clean, components, images, output, restoring, skymodels, weighting

# Each takes the place of RASCIL's function of its name.
_INSTEAD: tuple[Callable[..., Any], ...] = (
    beams.convert_azelvp_to_radec,
    beams.create_vp_generic,
    beams.set_pb_header,
    clean.deconvolve_cube,
    clean.deconvolve_list,
    components.apply_beam_to_skycomponent,
    components.insert_skycomponent,
    images.add_image,
    images.calculate_frequency_taylor_terms_from_image_list,
    images.create_empty_image_like,
    images.image_gather_facets,
    images.image_raster_iter,
    images.normalise_sumwt,
    output.export_image_to_fits,
    output.show_image,
    restoring.fit_psf,
    restoring.restore_cube,
    restoring.restore_list,
    restoring.restore_skycomponent,
)
# Each is handed RASCIL's function first, and calls it.
_AROUND: tuple[Callable[..., Any], ...] = (
    beams.create_low_test_vp,
    images.image_gather_channels,
    skymodels.skymodel_calibrate_invert,
    skymodels.skymodel_predict_calibrate,
    weighting.create_griddata_from_image,
    weighting.weight_visibility,
)
_ALWAYS: tuple[Wrapper, ...] = (
    images.sum_invert_results,
    output.convert_hdf_to_image,
    output.convert_image_to_hdf,
    output.export_to_fits,
    output.import_image_from_fits,
)

_RESAMPLE = "move the image on to an Image with rascil_hvox.resample_image first"
# The functions that are refused, listed under the advice that their message gives.
_REFUSED = {
    'use deconvolve_list with algorithm="hogbom", "msclean" or "mmclean"': (
        "radler_deconvolve_list hogbom_kernel_list complex_hogbom_kernel_list msclean_kernel_list mmclean_kernel_list"
    ),
    "leave component_threshold=None, so that CLEAN finds the sources": "find_skycomponents_frequency_taylor_terms",
    "use calculate_frequency_taylor_terms_from_image_list": (
        "calculate_image_frequency_moments calculate_image_list_frequency_moments "
        "calculate_image_from_frequency_taylor_terms calculate_image_list_from_frequency_taylor_terms"
    ),
    "use create_pb_generic, or make the beam on an Image and use rascil_hvox.resample_image": (
        "create_vp_generic_numeric apply_voltage_pattern_to_skycomponent apply_voltage_pattern_to_image"
    ),
    "use restore_cube with a clean_beam": "smooth_image",
    "use show_image": "show_components show_skymodel",
    "pass mask= to CLEAN": "create_window",
    "use isel or sel": "sub_image image_channel_iter",
    "use rascil_hvox.resample_image": "reproject_image pad_image",
    "use xarray's arithmetic on its pixels": (
        "average_image_over_frequency remove_continuum_image convert_stokes_to_polimage convert_polimage_to_stokes"
    ),
    _RESAMPLE: (
        "find_skycomponents fit_skycomponent voronoi_decomposition image_voronoi_iter fft_image_to_griddata "
        "rotate_image scale_and_rotate_image create_w_term_like image_add_ra_dec_grid "
        "extract_skycomponents_from_skymodel initialize_skymodel_voronoi"
    ),
}


def holds_healpix(value: Any) -> bool:
    """Whether it is a HealpixImage, or a SkyModel, list or tuple with one in it."""
    if isinstance(value, list | tuple):
        return any(map(holds_healpix, value))
    if type(value).__name__ == "SkyModel":
        return is_healpix(value.image) or is_healpix(value.mask)
    return is_healpix(value)


def _on_sphere(ours: Wrapper) -> Wrapper:
    def wrapper(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if holds_healpix([*args, *kwargs.values()]):
            return ours(original, *args, **kwargs)
        return original(*args, **kwargs)

    return wrapper


def _instead(ours: Callable[..., Any]) -> Wrapper:
    return _on_sphere(lambda _, /, *args, **kwargs: ours(*args, **kwargs))


def _refusal(what: str, remedy: str) -> Wrapper:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(f"{what} needs a rectangular grid, and cannot take a HealpixImage: {remedy}")

    return _on_sphere(refuse)


def _other_gridder(original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """For a gridder that is called by its own name, and so takes no notice of `context`."""
    name = original.__name__
    instead = f"call rascil_hvox.{name.partition('_')[0]}_hvox"
    result = _refusal(name, instead)(original, *args, **kwargs)
    if "hvox" in (kwargs.get("context"), kwargs.get("gridder")):
        warn(f"{name} does not run hvox, whatever context= or gridder= says: {instead}")
    return result


WRAPPERS: dict[str, Wrapper] = {
    **{ours.__name__: _instead(ours) for ours in _INSTEAD},
    **{ours.__name__: _on_sphere(ours) for ours in _AROUND},
    **{ours.__name__: ours for ours in _ALWAYS},
    **{name: _refusal(name, remedy) for remedy, names in _REFUSED.items() for name in names.split()},
    **dict.fromkeys(("predict_awprojection", "invert_awprojection", "predict_wg", "invert_wg"), _other_gridder),
    "image_wcs": _refusal("whatever asks for an image's WCS", _RESAMPLE),  # Most other functions come to this one.
}
