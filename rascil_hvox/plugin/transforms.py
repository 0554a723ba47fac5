"""`predict_hvox` and `invert_hvox`, which stand in for RASCIL's `predict_ng` and `invert_ng`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from rascil_hvox import defaults
from rascil_hvox.datamodels import polarisation
from rascil_hvox.datamodels.chunk import Chunk
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Rephased, SinSky, delay_towards, sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM
from rascil_hvox.datamodels.visibility import chunk_of, with_vis
from rascil_hvox.gridder import TIGHTEST_EPSILON, Options
from rascil_hvox.imaging.beams.beam import PrimaryBeam
from rascil_hvox.imaging.beams.operator import BeamedOperator
from rascil_hvox.imaging.beams.predicting import predict_image
from rascil_hvox.imaging.conventions import CONVENTIONS, Convention
from rascil_hvox.imaging.image_model import checked_model, is_brightness
from rascil_hvox.imaging.operator import Inverted, MeasurementOperator, normalise_images
from rascil_hvox.imaging.responses import OverN, Unity
from rascil_hvox.imaging.sensitivity import check_beam_cut
from rascil_hvox.messages import check_choice, keywords_of, near_miss, warn

from .beamed import BeamSums
from .psf import PsfBaselines, carrying

# Keywords of `vis2dirty` and `dirty2vis`, with the names that they have here.
_OTHER_NAMES = {"w_term": "do_wstacking", "method": "hvox_method"}
_CENTRE = np.array([0.0, 0.0, 1.0])  # (l, m, n)
_RASCILS_OWN = ("wstacking",)  # It looks like a misspelling of ours, but rascil_imager always passes it.


class _NgSky(SinSky):
    """An image as ng sees it: centred on its middle pixel, to which the phases are moved but uvw is not turned."""

    def __init__(self, sky: SinSky) -> None:
        super().__init__(SinGeometry.centred(sky.geometry.shape, sky.geometry.cell[0], sky.centre))
        self._direction = sky.middle() @ sky.basis

    def rephase(self, uvw: np.ndarray, phase_centre: Direction) -> Rephased:
        return Rephased(uvw=uvw, delay=delay_towards(uvw, phase_centre, self._direction))


def _warn_of_near_misses(function: Callable[..., Any], unknown: Iterable[str]) -> None:
    """RASCIL hands every keyword of a pipeline to every function, so most unknown ones are no mistake."""
    own = keywords_of(function)
    for name in unknown:
        likely = _OTHER_NAMES.get(name) or near_miss(name, own)
        if likely and name not in _RASCILS_OWN:
            warn(f"{function.__name__} ignores the keyword {name!r}; did you mean {likely!r}?")


def _convention(name: str, polarisation_convention: str | None, match_ng: bool) -> Convention:
    check_choice("convention", name, CONVENTIONS)
    convention = CONVENTIONS[name]
    if polarisation_convention is not None:
        if polarisation_convention not in polarisation.CONVENTIONS:
            raise ValueError(f'polarisation_convention must be "RASCIL" or "IAU", not {polarisation_convention!r}')
        convention = replace(convention, stokes=polarisation_convention)
    return replace(convention, flagged_correlation="zero") if match_ng else convention


def _gridding(epsilon: float, threads: int | None, max_memory: float | None, method: str, w_term: bool) -> Options:
    if isinstance(epsilon, float) and 0 < epsilon < TIGHTEST_EPSILON:
        warn(f"epsilon={epsilon} is beyond float64 gridding; using {TIGHTEST_EPSILON}")
        epsilon = TIGHTEST_EPSILON
    return Options(epsilon=epsilon, threads=threads or None, max_memory=max_memory, method=method, w_term=bool(w_term))


def _beam(primary_beam: Any, min_elevation: Any, chunk: Chunk) -> PrimaryBeam | None:
    beam = PrimaryBeam.of(primary_beam, min_elevation)
    if beam:
        beam.check_bands([chunk.band])
    return beam


def _operator(
    chunk: Chunk,
    model: xr.Dataset,
    convention: Convention,
    gridding: Options,
    *,
    divide_by_n: bool,
    match_ng: bool,
    verbosity: int,
) -> MeasurementOperator:
    sky = sky_of(model, chunk.phase_centre)
    if match_ng and isinstance(sky, SinSky):
        sky = _NgSky(sky)
    return MeasurementOperator(
        sky=sky,
        planes=Planes.of(model),
        convention=convention,
        gridding=gridding,
        response=OverN(sky) if isinstance(sky, SinSky) and divide_by_n and gridding.w_term else Unity(),
        logs_plans=bool(verbosity),
    )


def predict_hvox(
    vis: xr.Dataset,
    model: xr.Dataset,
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
        NaN pixels of a HealpixImage predict nothing.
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
    _warn_of_near_misses(predict_hvox, kwargs)
    chunk = chunk_of(vis)
    rules = _convention(convention, polarisation_convention, match_ng)
    gridding = _gridding(epsilon, threads, max_memory, method=hvox_method, w_term=do_wstacking)
    beam = _beam(primary_beam, min_elevation, chunk)
    match_ng = match_ng and beam is None
    # A pixel's solid angle already holds the 1/n.
    divide_by_n = divide_by_n and beam is None and not is_brightness(model)
    operator = _operator(chunk, model, rules, gridding, divide_by_n=divide_by_n, match_ng=match_ng, verbosity=verbosity)
    predict = partial(predict_image, BeamedOperator(operator, beam)) if beam else operator.predict
    # A caller who states the convention has answered any doubt about the model's label.
    doubted = [chunk.band.correlations] if polarisation_convention is None else []
    sky_model = checked_model(model, operator.sky, doubted, rules, strict=False)
    predicted = predict(replace(sky_model, flux=sky_model.flux.real), chunk)
    if np.iscomplexobj(sky_model.flux) and sky_model.flux.imag.any() and not match_ng:
        predicted += 1j * predict(replace(sky_model, flux=sky_model.flux.imag), chunk)
    return with_vis(vis, predicted)


def _psf(operator: MeasurementOperator, chunk: Chunk) -> tuple[Inverted, PsfBaselines | None]:
    """At the phase centre on HEALPix. On a grid, at the middle pixel, where RASCIL's CLEAN looks for the peak."""
    sky = operator.sky
    selection = operator.select_weights(chunk)
    if not isinstance(sky, SinSky):
        return operator.psf(selection, _CENTRE), PsfBaselines.drawn(selection, operator)
    psf = operator.psf(selection, _CENTRE if sky.geometry.is_centred else sky.middle())
    # The peak is known exactly, and RASCIL's CLEAN refuses one that is off by a loose epsilon.
    peak = np.array([sky.middle_pixel])
    psf.images[:, 0, peak] = operator.response.apply(psf.sumwt[:, :1], peak)
    return psf, None


def _through_beam(
    operator: BeamedOperator, chunk: Chunk, normalise: bool, beam_cut: float
) -> tuple[Inverted, BeamSums | None]:
    check_beam_cut(beam_cut)
    images, sensitivity, sumwt = operator.invert([chunk])
    if sumwt.any() and not sensitivity.any():
        warn("no pixel of the image is inside the primary beam and above the horizon at the Visibility's times")
    if not normalise:
        return Inverted(images, sumwt), None
    sums = BeamSums(images, sensitivity, beam_cut)
    return Inverted(sums.true_flux(), sumwt), sums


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
    beam_cut: float = defaults.BEAM_CUT,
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
    _warn_of_near_misses(invert_hvox, kwargs)
    chunk = chunk_of(vis)
    rules = _convention(convention, polarisation_convention, match_ng)
    gridding = _gridding(epsilon, threads, max_memory, method=hvox_method, w_term=do_wstacking)
    beam = _beam(primary_beam, min_elevation, chunk)
    match_ng = match_ng and beam is None
    divide_by_n = divide_by_n and beam is None
    operator = _operator(chunk, model, rules, gridding, divide_by_n=divide_by_n, match_ng=match_ng, verbosity=verbosity)
    baselines = None
    sums = None
    if beam and not dopsf:
        inverted, sums = _through_beam(BeamedOperator(operator, beam), chunk, normalise, beam_cut)
    else:
        if dopsf:
            inverted, baselines = _psf(operator, chunk)
        else:
            inverted = operator.invert(chunk)
        if normalise:
            normalise_images(inverted.images, inverted.sumwt)
    attrs = {}
    # RASCIL's own Images have neither attribute, and get one only where they would be misread without.
    if "unit" in model.attrs:
        attrs["unit"] = JY_PER_BEAM
    differ = polarisation.conventions_differ(operator.planes.polarisation, chunk.band.correlations)
    label = rules.stokes if differ else "IAU"
    if "polarisation_convention" in model.attrs or label == "RASCIL":
        attrs["polarisation_convention"] = label
    return carrying(operator.sky.filled(model, inverted.images, **attrs), baselines, sums), inverted.sumwt
