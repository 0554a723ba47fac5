"""`predict_hvox` and `invert_hvox`, which stand in for RASCIL's `predict_ng` and `invert_ng`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.datamodels import polarisation
from rascil_hvox.datamodels.chunk import Chunk
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Rephased, SinSky, Sky, delay_towards, sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM
from rascil_hvox.datamodels.visibility import chunk_of, with_vis
from rascil_hvox.gridder import TIGHTEST_EPSILON, Options
from rascil_hvox.imaging import quantities
from rascil_hvox.imaging.beams.response import response_of
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.conventions import CONVENTIONS, Convention, refuse_not_finite
from rascil_hvox.imaging.image_model import checked_model, is_brightness
from rascil_hvox.imaging.operator import Operator
from rascil_hvox.imaging.response import Response, Uniform
from rascil_hvox.imaging.sensitivity import normalise_images
from rascil_hvox.io.visibilities.dataset import MemoryPart
from rascil_hvox.messages import check_choice, keywords_of, near_miss, warn
from rascil_hvox.options.products import ProductOptions
from rascil_hvox.options.weighting import Weighting

from .beamed import BeamSums
from .psf import PsfBaselines, carrying, draw_sketches

# Keywords of `vis2dirty` and `dirty2vis`, with the names that they have here.
_OTHER_NAMES = {"w_term": "do_wstacking", "method": "hvox_method"}
_RASCILS_OWN = ("wstacking",)  # It looks like a misspelling of ours, but rascil_imager always passes it.


class _NgSky(SinSky):
    """An image as ng sees it: centred on its middle pixel, to which the phases are moved but uvw is not turned."""

    def __init__(self, sky: SinSky) -> None:
        super().__init__(SinGeometry.centred(sky.geometry.shape, sky.geometry.cell[0], sky.centre))
        self._direction = sky.middle() @ sky.basis

    def rephase(self, uvw: np.ndarray, phase_centre: Direction) -> Rephased:
        return Rephased(uvw=uvw, delay=delay_towards(uvw, phase_centre, self._direction))


def _warn_of_ignored(function: Callable[..., Any], unknown: Mapping[str, Any]) -> None:
    """RASCIL hands every keyword of a pipeline to every function, so most unknown ones are no mistake."""
    own = keywords_of(function)
    for name in unknown:
        likely = _OTHER_NAMES.get(name) or near_miss(name, own)
        if likely and name not in _RASCILS_OWN:
            warn(f"{function.__name__} ignores the keyword {name!r}; did you mean {likely!r}?")
    has_kernels = callable(unknown.get("gcfcf")) or isinstance(unknown.get("gcfcf"), tuple | list)
    if has_kernels and unknown.get("context") not in ("ng", "2d"):
        warn(f"{function.__name__} ignores gcfcf=, and any beam in it: leave it out, and pass primary_beam= for a beam")


def _convention(name: str, polarisation_convention: str | None, match_ng: bool) -> Convention:
    check_choice("convention", name, CONVENTIONS)
    convention = CONVENTIONS[name]
    if polarisation_convention is not None:
        if polarisation_convention not in polarisation.CONVENTIONS:
            raise ValueError(f'polarisation_convention must be "RASCIL" or "IAU", not {polarisation_convention!r}')
        convention = replace(convention, stokes=polarisation_convention)
    return replace(convention, flagged_correlation="zero") if match_ng else convention


def _gridding(
    epsilon: float, threads: int | None, max_memory: float | None, *, method: str, w_term: bool, verbosity: int
) -> Options:
    if isinstance(epsilon, float) and 0 < epsilon < TIGHTEST_EPSILON:
        warn(f"epsilon={epsilon} is beyond float64 gridding; using {TIGHTEST_EPSILON}")
        epsilon = TIGHTEST_EPSILON
    return Options(
        epsilon=epsilon,
        threads=threads or None,
        max_memory=max_memory,
        method=method,
        w_term=bool(w_term),
        logs_plans=bool(verbosity),
    )


def _as_ng_sees(
    model: xr.Dataset, chunk: Chunk, response: Response, *, divide_by_n: bool, match_ng: bool
) -> tuple[Sky, Response]:
    """The sky of a model, and the response on it. ng's habits hold only on a grid, and without a beam."""
    response.check([chunk.band], polarisations=())
    sky = sky_of(model, chunk.phase_centre)
    if not (isinstance(sky, SinSky) and response.is_uniform):
        return sky, response
    grid = _NgSky(sky) if match_ng else sky
    return grid, Uniform.over_n(grid) if divide_by_n else response


def _check_placed(chunk: Chunk, operator: Operator) -> None:
    """Of unflagged rows whose uvw is not finite, under a convention that does not just drop them."""
    if operator.convention.not_finite != "refuse" or chunk.flag[~chunk.is_placed()].all():
        return
    if operator.response.is_uniform:
        raise refuse_not_finite("uvw")
    warn("some unflagged rows have a uvw that is not finite; their model is 0")


def predict_hvox(
    vis: xr.Dataset,
    model: xr.Dataset | None,
    *,
    epsilon: float = defaults.RASCIL_EPSILON,
    threads: int | None = None,
    do_wstacking: bool = True,
    verbosity: int = 0,
    divide_by_n: bool = True,
    match_ng: bool = False,
    convention: str = defaults.CONVENTION,
    polarisation_convention: str | None = None,
    primary_beam: Any = None,
    min_elevation: Any = None,
    max_memory: float | None = None,
    hvox_method: str = defaults.METHOD,
    **kwargs: Any,
) -> xr.Dataset:
    """The visibilities of a model, whatever the flags and weights.

        V = sum over pixels of I exp(-2 pi i (u l + v m + w (n - 1))) / n        (no 1/n for a HealpixImage)

    Parameters
    ----------
    vis : Visibility
        Gives uvw in metres, the frequencies, the correlations and the phase centre.
    model : Image or HealpixImage
        In Jy/pixel, and real or complex; or, by its attribute `unit`, in Jy/sr or K.
        NaN pixels of a HealpixImage predict nothing. Given None, `vis` itself is returned, as in ng.
    epsilon : float
        Bound on the relative l2 error. From 1e-5 up the work is in float32, and several times faster.
    threads : int, optional
        By default, the cores that this process may use; in a Dask task, 1.
    do_wstacking : bool
        False takes n = 1.
    verbosity : int
        1 logs each plan.
    divide_by_n : bool
        False drops the 1/n of an Image.
    match_ng : bool
        Copy ng's treatment of offset images and complex models, which is wrong.
    convention : {"ng", "wsclean"}
        Whose rules give the Stokes parameters, and say whether a NaN is refused.
    polarisation_convention : {"RASCIL", "IAU"}, optional
        For Q and U with circular feeds. By default RASCIL's under ng's rules, and the IAU's under WSClean's.
    primary_beam : str, path or callable, optional
        As for `continuum_imaging`. The model is then of the true sky, with no 1/n.
    min_elevation : angle, optional
        The sky below it predicts nothing; by default 0 if there is a primary beam.
    max_memory : float, optional
        Bytes of working memory, as for `Gridder`.
    hvox_method : str
        The `method` of `Gridder`.
    **kwargs
        RASCIL's other keywords, which are ignored. One that looks like a misspelling of ours draws a warning.

    Returns
    -------
    Visibility
        A copy of `vis`, whose `vis` (time, baselines, frequency, polarisation) holds V in Jy.
    """
    _warn_of_ignored(predict_hvox, kwargs)
    if model is None:
        return vis
    chunk = chunk_of(vis)
    rules = _convention(convention, polarisation_convention, match_ng)
    gridding = _gridding(epsilon, threads, max_memory, method=hvox_method, w_term=do_wstacking, verbosity=verbosity)
    # A pixel's solid angle already holds the 1/n.
    divide_by_n = divide_by_n and gridding.w_term and not is_brightness(model)
    beam = response_of(primary_beam, min_elevation)
    sky, response = _as_ng_sees(model, chunk, beam, divide_by_n=divide_by_n, match_ng=match_ng)
    operator = Operator(response=response, convention=rules, gridding=gridding)
    # A caller who states the convention has answered any doubt about the model's label.
    doubted = [chunk.band.correlations] if polarisation_convention is None else []
    sky_model = checked_model(model, sky, doubted, rules, strict=False)
    _check_placed(chunk, operator)
    predicted = operator.predict(replace(sky_model, flux=sky_model.flux.real), chunk)
    if np.iscomplexobj(sky_model.flux) and not (match_ng and response.is_uniform):
        predicted += 1j * operator.predict(replace(sky_model, flux=sky_model.flux.imag), chunk)
    return with_vis(vis, predicted)


class _Inverted(NamedTuple):
    images: np.ndarray  # (frequency, polarisation, size)
    sumwt: np.ndarray  # (frequency, polarisation)
    baselines: PsfBaselines | None = None
    sums: BeamSums | None = None


def _is_off_centre(sky: Sky) -> bool:
    return isinstance(sky, SinSky) and not sky.geometry.is_centred


def _psf(operator: BoundOperator, normalise: bool) -> _Inverted:
    """At the phase centre on HEALPix. On a grid, at the middle pixel, where RASCIL's CLEAN looks for the peak."""
    sky = operator.sky
    direction = sky.middle() if isinstance(sky, SinSky) and _is_off_centre(sky) else quantities.CENTRE
    wanted: dict[str, quantities.Quantity] = {"sumwt": quantities.sumwt}
    wanted["psf"] = partial(quantities.psf, direction=direction, is_first_only=True)
    if not isinstance(sky, SinSky):
        wanted["sketches"] = partial(draw_sketches, planes=len(operator.planes.frequency))
    sums = operator.sums("imaging", needs_originals=True, **wanted)
    images = operator.by_plane(sums.pop("psf"), sky.size, is_first_only=True)
    sumwt = operator.by_plane(sums["sumwt"])
    baselines = None
    if isinstance(sky, SinSky):
        # The peak is known exactly, and RASCIL's CLEAN refuses one that is off by a loose epsilon.
        peak = np.array([sky.middle_pixel])
        footprint = operator.operator.response.pixel_footprint(None, sky, operator.operator.gridding)
        at_peak = footprint.take(peak).power(operator.planes.frequency)
        images[:, 0, peak] = sumwt[:, :1] * at_peak.item()
    else:
        baselines = PsfBaselines.labelled(sums["sketches"], operator.planes, sky.centre)
    if normalise:
        normalise_images(images, sumwt)
    return _Inverted(images, sumwt, baselines=baselines)


def _dirty(operator: BoundOperator, normalise: bool, beam_cut: float) -> _Inverted:
    """As in ng, the 1/n is left out of the normalisation. A beam is not."""
    has_beam = not operator.operator.response.is_uniform
    wanted = {"dirty": quantities.dirty, "sumwt": quantities.sumwt}
    if has_beam:
        ProductOptions(beam_cut=beam_cut)  # Checks it.
        wanted["sensitivity"] = quantities.sensitivity
    sums = operator.sums("imaging", needs_originals=False, **wanted)
    images = operator.cube(sums.pop("dirty"))
    sumwt = operator.by_plane(sums["sumwt"])
    if has_beam and sumwt.any() and not any(total.any() for total in sums["sensitivity"].values()):
        warn("no pixel of the image is inside the primary beam and above the horizon at the Visibility's times")
    if normalise and has_beam:
        carried = BeamSums(images, operator.cube(sums.pop("sensitivity")), beam_cut)
        return _Inverted(carried.true_flux(), sumwt, sums=carried)
    if normalise:
        normalise_images(images, sumwt)
    return _Inverted(images, sumwt)


def invert_hvox(
    vis: xr.Dataset,
    model: xr.Dataset,
    dopsf: bool = False,
    normalise: bool = True,
    *,
    epsilon: float = defaults.RASCIL_EPSILON,
    threads: int | None = None,
    do_wstacking: bool = True,
    verbosity: int = 0,
    divide_by_n: bool = True,
    match_ng: bool = False,
    convention: str = defaults.CONVENTION,
    polarisation_convention: str | None = None,
    primary_beam: Any = None,
    min_elevation: Any = None,
    beam_cut: float = ProductOptions.beam_cut,
    max_memory: float | None = None,
    hvox_method: str = defaults.METHOD,
    **kwargs: Any,
) -> tuple[xr.Dataset, np.ndarray]:
    """The dirty image on the pixels of `model`.

        D = Re sum of W V exp(+2 pi i (u l + v m + w (n - 1))) / n               (no 1/n for a HealpixImage)

    W is the imaging weight, and 0 where a correlation that the plane needs is flagged.

    Parameters
    ----------
    vis : Visibility
        With `vis` (Jy), weights and `flags` as (time, baselines, frequency, polarisation), and `uvw` in metres.
    model : Image or HealpixImage
        Only its geometry is used.
    dopsf : bool
        Image a point source in the first polarisation: at an Image's centre or, on HEALPix, at the phase centre.
    normalise : bool
        Divide each plane by its sum of weights.
    epsilon : float
        Bound on the relative l2 error. From 1e-5 up the work is in float32, and several times faster.
    threads : int, optional
        By default, the cores that this process may use; in a Dask task, 1.
    do_wstacking : bool
        False takes n = 1.
    verbosity : int
        1 logs each plan.
    divide_by_n : bool
        False drops the 1/n of an Image.
    match_ng : bool
        Copy ng's treatment of offset images, partly flagged samples and complex models, which is wrong.
    convention : {"ng", "wsclean"}
        Whose rules give the weights and Stokes parameters, and say which samples are dropped. `continuum_imaging`
        and the command follow WSClean's.
    polarisation_convention : {"RASCIL", "IAU"}, optional
        For Q and U from circular feeds. By default RASCIL's under ng's rules, and the IAU's under WSClean's.
    primary_beam : str, path or callable, optional
        As for `continuum_imaging`. The image is then in true flux, with no 1/n. Not normalised, it is the sum of the
        beam times each time's dirty image. The PSF takes no beam.
    min_elevation : angle, optional
        Below it the beam is 0; by default 0 if there is a primary beam. Alone, it gives a beam of 1 above it.
    beam_cut : float
        With a beam, pixels are 0 where their weight is under the square of this times its peak.
    max_memory : float, optional
        Bytes of working memory, as for `Gridder`.
    hvox_method : str
        The `method` of `Gridder`.
    **kwargs
        RASCIL's other keywords, which are ignored. One that looks like a misspelling of ours draws a warning.

    Returns
    -------
    image : Image or HealpixImage
        Of the class and shape of `model`; in Jy/beam if normalised.
    sumwt : (nchan, npol) float
        The sum of W in each plane.
    """
    _warn_of_ignored(invert_hvox, kwargs)
    chunk = chunk_of(vis)
    rules = _convention(convention, polarisation_convention, match_ng)
    gridding = _gridding(epsilon, threads, max_memory, method=hvox_method, w_term=do_wstacking, verbosity=verbosity)
    beam = response_of(primary_beam, min_elevation)
    sky, response = _as_ng_sees(model, chunk, beam, divide_by_n=divide_by_n and gridding.w_term, match_ng=match_ng)
    if dopsf:  # It takes no beam, and no notice of the data.
        response = response if response.is_uniform else Uniform()
        chunk = replace(chunk, data=np.broadcast_to(np.zeros((), chunk.data.dtype), chunk.shape))
    operator = BoundOperator(
        Operator(response=response, convention=rules, gridding=gridding),
        [MemoryPart(chunk)],
        sky,
        Planes.of(model),
        weighting=Weighting(),
        applies_models=dopsf and _is_off_centre(sky),
    )
    inverted = _psf(operator, normalise) if dopsf else _dirty(operator, normalise, beam_cut)
    attrs = {}
    # RASCIL's own Images have neither attribute, and get one only where they would be misread without.
    if "unit" in model.attrs:
        attrs["unit"] = JY_PER_BEAM
    differ = polarisation.conventions_differ(operator.planes.polarisation, chunk.band.correlations)
    label = rules.stokes if differ else "IAU"
    if "polarisation_convention" in model.attrs or label == "RASCIL":
        attrs["polarisation_convention"] = label
    image = sky.filled(model, inverted.images, **attrs)
    return carrying(image, inverted.baselines, inverted.sums), inverted.sumwt
