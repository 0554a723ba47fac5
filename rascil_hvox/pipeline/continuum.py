"""`continuum_imaging`: from visibilities to a restored image, on either mesh."""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from rascil_hvox import machine
from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.directions import angles, rotate
from rascil_hvox.datamodels.healpix import disc_centre
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky, sky_of
from rascil_hvox.datamodels.units import JY_PER_BEAM, JY_PER_PIXEL
from rascil_hvox.deconvolution.restoring import Beam
from rascil_hvox.imaging.resample import directions_in
from rascil_hvox.io.visibilities.measurement_set.rows import FieldChoice

from .inputs import Input, open_inputs
from .major import MajorCycles
from .passes import Components, Context, Totals, baseline_pass, density_pass, image_pass
from .runners import make_runner
from .settings import Settings

log = logging.getLogger("rascil_hvox")
CHUNK_SAMPLES = 1 << 21
NO_DATA = (
    "there is nothing to image: every sample is flagged in a correlation that it needs, has no weight or no baseline, "
    "or is cut by the uv limits or the taper"
)
_MOST_CLUSTER_THREADS = 8
_GRATING_LOBE = 0.8


@dataclass(frozen=True, eq=False)
class ContinuumResult:
    """Images are of the template's class. Without CLEAN, `model`, `residual`, `image` and `components` are None."""

    dirty: xr.Dataset
    psf: xr.Dataset  # of a point source at the centre, in every plane
    sumwt: np.ndarray  # (frequency, polarisation)
    model: xr.Dataset | None = None
    residual: xr.Dataset | None = None
    image: xr.Dataset | None = None  # restored
    components: Table | None = None  # ra, dec, flux, frequency, stokes
    iterations: int = 0
    major_cycles: int = 0
    diverged: bool = False


def require_memory_for(pixels: int, planes: Planes, cleaning: bool) -> None:
    copies = 10 if cleaning else 6  # Products, partial sums, and the copy made for FITS.
    machine.require_memory(8.0 * pixels * (2 + copies * math.prod(planes.shape)), f"an image of {pixels:,} pixels")


def longest_baseline(
    inputs: list[Input], planes: Planes, settings: Settings, client: Any, progress: Callable[[str, float], None]
) -> float:
    """Of the samples that would be imaged, in wavelengths."""
    runner = make_runner(planes, [part for source in inputs for part in source.parts(CHUNK_SAMPLES)], client)
    longest = runner.reduce(baseline_pass, settings, progress=partial(progress, "measuring baselines")).longest
    if not longest:
        raise ValueError(NO_DATA)
    return longest


def _stack(totals: Totals, name: str, shape: tuple[int, ...]) -> np.ndarray:
    out = np.zeros(shape)
    for plane in range(shape[0]):
        if (name, plane) in totals.sums:
            out[plane] = totals.sums.pop((name, plane))
    return out


def _mask(mask: Any, sky: Sky, planes: Planes) -> np.ndarray:
    """Where CLEAN may look, as (frequency, polarisation, size)."""
    if mask is None:
        return np.broadcast_to(True, (*planes.shape, sky.size))
    if isinstance(mask, xr.Dataset):
        source, allowed = sky_of(mask), np.zeros(sky.size, bool)
        values = np.append((np.nan_to_num(source.values(mask)) != 0).any(axis=(0, 1)), False)
        for pixels, lmn in directions_in(sky, np.flatnonzero(sky.visible()), source):
            allowed[pixels] = values[source.nearest(lmn)]
    elif np.shape(mask) in (sky.shape, planes.shape + sky.shape):
        allowed = (np.nan_to_num(mask) != 0).reshape(*np.shape(mask)[: -len(sky.shape)], sky.size)
    else:
        raise ValueError(
            f"mask must be an image, or an array of shape {sky.shape} or {planes.shape + sky.shape}, "
            f"not {np.shape(mask)}"
        )
    if not allowed.any():
        raise ValueError("the mask admits none of the image's pixels")
    return np.broadcast_to(allowed, (*planes.shape, sky.size))


def _table(model: Components, sky: Sky, planes: Planes) -> Table:
    channel, pol, component = np.nonzero(model.flux)
    ra, dec = np.degrees(angles(rotate(sky.lmn(model.pixels[component]), sky.basis)))
    flux = model.flux[channel, pol, component]
    table = Table(
        [ra, dec, flux, planes.frequency[channel], np.array(planes.polarisation)[pol]],
        names=("ra", "dec", "flux", "frequency", "stokes"),
        units={"ra": "deg", "dec": "deg", "flux": "Jy", "frequency": "Hz"},
        meta={"frame": "icrs"},
    )
    return table[np.lexsort((-abs(flux), pol, channel))]


def _restored(result: ContinuumResult, cycles: MajorCycles) -> ContinuumResult:
    sky, planes, components = cycles.context.sky, cycles.context.planes, cycles.model
    model, image = np.zeros(cycles.residual.shape), cycles.residual.copy()
    model[..., components.pixels] = components.flux
    firsts = {channel: sketch for (channel, _), sketch in sorted(cycles.sketches.items(), reverse=True)}
    fitted = {channel: Beam.fit(sketch) for channel, sketch in firsts.items()}
    beams = [fitted.get(channel, fitted[min(fitted)]) for channel in range(len(image))]
    for beam, flux, plane in zip(beams, components.flux, image, strict=True):
        beam.restore(sky, components.pixels, flux, plane)
    channel, pol = min(cycles.sketches)
    lobes = np.flatnonzero((sky.values(result.psf)[channel, pol] > _GRATING_LOBE) & cycles.mask[channel, pol])
    if (beams[channel].response(sky.lmn(lobes) - [0, 0, 1]) < 0.01).any():
        warnings.warn(
            f"the PSF has sidelobes above {_GRATING_LOBE:.0%} of its peak, so CLEAN may have put "
            "sources on them: pass a mask",
            stacklevel=3,
        )
    shapes = [beam.at_centre() for beam in beams]
    log.info(
        "restoring beam at the centre: %s by %s",
        *(format_angle(math.radians(shapes[0][key])) for key in ("bmaj", "bmin")),
    )
    forms = [(sky.basis.T @ beam.form @ sky.basis).tolist() for beam in beams]
    return replace(
        result,
        model=sky.filled(result.dirty, model, unit=JY_PER_PIXEL),
        residual=sky.filled(result.dirty, cycles.residual.copy(), clean_beam=shapes[0]),
        image=sky.filled(result.dirty, image, clean_beam=shapes[0], clean_beams=shapes, beam_forms=forms),
        components=_table(components, sky, planes),
        iterations=sum(cycles.iterations.values()),
        major_cycles=cycles.cycles,
        diverged=cycles.diverged,
    )


def _warn_of(totals: Totals, sumwt: np.ndarray, sky: Sky, planes: Planes) -> None:
    if totals.sums.get("spoilt"):
        warnings.warn(
            f"dropped {totals.sums['spoilt']} unflagged samples whose data, weight or UVW are not finite", stacklevel=3
        )
    if not (sumwt.any() and totals.longest):
        raise ValueError(NO_DATA)
    if not any(np.any(value) for key, value in totals.sums.items() if key[0] == "misfit"):
        warnings.warn("every unflagged visibility is zero: is this the right data column?", stacklevel=3)
    empty = [f"{channel} ({planes.polarisation[pol]})" for channel, pol in np.argwhere(sumwt == 0)]
    if empty:
        warnings.warn(f"no unflagged data for plane {', '.join(empty)}: it is left zero", stacklevel=3)
    if sky.pixel_size * totals.longest > 0.75:
        warnings.warn(
            f"the mesh is too coarse for the beam: pixels are {format_angle(sky.pixel_size)} and the finest fringe is "
            f"{format_angle(1 / totals.longest)}, so sources between pixels will look faint",
            stacklevel=3,
        )


def continuum_imaging(
    inputs: Any,
    template: xr.Dataset,
    *,
    mask: Any = None,
    client: Any = None,
    field: FieldChoice = None,
    data_column: str | None = None,
    weight_column: str | None = None,
    progress: Callable[[str, float], None] | None = None,
    **options: Any,
) -> ContinuumResult:
    """Weight, image, CLEAN and restore. Values are WSClean's on both meshes: no 1/n, and IAU Stokes parameters.

    inputs: one or a list of Visibility Datasets and paths of MeasurementSets, which are read in chunks.
    template: a HealpixImage or an Image, which gives the pixels and the planes.
    mask: where CLEAN may look; an array of the template's shape, or an image on any mesh. Non-zero admits.
    client: a dask.distributed Client, whose workers then make the passes over the data.
    field, data_column, weight_column: for MeasurementSets, as in `read_measurement_set`.
    progress: called with the name of a pass and the fraction done.

    Options:

    weighting: "natural" (default), "uniform" or "briggs", with `robust` (0).
    rank_filter: the most that a uv cell's weight may be over its neighbours' mean (3); 0 for no limit.
    taper: the FWHM on the sky of a Gaussian taper. min_uv, max_uv: wavelengths.
    niter: the most iterations in each plane (0: no CLEAN). nmajor: the most major cycles (100).
    gain: the loop gain (0.1). mgain: the share of the peak cleaned in a major cycle (0.8).
    threshold, auto_threshold: in Jy/beam and in measured sigmas; the higher stops CLEAN.
    chunk_samples: how many are read at a time. epsilon (1e-5), threads, max_memory: as for `Gridder`.
    """
    settings, sources = Settings(**options), open_inputs(inputs, field, data_column, weight_column)
    sky, planes = sky_of(template, disc_centre(template) or sources[0].centres[0]), Planes.of(template)
    for source in sources:
        source.check(planes)
    require_memory_for(sky.size, planes, settings.niter > 0)
    allowed, shape = _mask(mask, sky, planes), (*planes.shape, sky.size)

    # Workers follow the plans that a serial run would make, because CLEAN magnifies the least difference in rounding.
    threads = machine.default_threads() if client is None else min(machine.default_threads(), _MOST_CLUSTER_THREADS)
    gridding = {
        "epsilon": settings.epsilon,
        "threads": settings.threads or threads,
        "max_memory": settings.max_memory or machine.default_memory(),
    }
    context = Context(sky, planes, settings, gridding)
    parts = [
        part for source in sources for part in source.parts(int(settings.chunk_samples or max(CHUNK_SAMPLES, sky.size)))
    ]
    runner = make_runner(context, parts, client, settings.threads)

    def reduce(name: str, *arguments: Any) -> Totals:
        return runner.reduce(*arguments, progress=progress and partial(progress, name))

    densities = {} if settings.weighting == "natural" else reduce("weighting", density_pass).sums
    factors = {plane: density.factors(settings) for plane, density in densities.items()}
    totals = reduce("imaging", image_pass, factors, None)
    sumwt = _stack(totals, "sumwt", planes.shape)
    _warn_of(totals, sumwt, sky, planes)

    def normalised(sums: Totals, name: str) -> np.ndarray:
        images = _stack(sums, name, shape)
        images /= np.where(sumwt > 0, sumwt, 1)[..., None]
        return images

    template = xr.Dataset.copy(template, deep=False)
    template.attrs = {key: value for key, value in template.attrs.items() if key not in ("clean_beams", "beam_forms")}
    dirty = normalised(totals, "dirty")
    attrs = {"unit": JY_PER_BEAM, "polarisation_convention": "IAU", "clean_beam": None}
    result = ContinuumResult(
        sky.filled(template, dirty, **attrs), sky.filled(template, normalised(totals, "psf"), **attrs), sumwt
    )
    if not settings.niter:
        return result

    def residuals(model: Components, cycle: int) -> tuple[np.ndarray, np.ndarray]:
        sums = reduce(f"major cycle {cycle}", image_pass, factors, model)
        return normalised(sums, "dirty"), _stack(sums, "misfit", planes.shape)

    sketches = {(channel, pol): totals.sums["sketch", channel, pol] for channel, pol in np.argwhere(sumwt > 0).tolist()}
    cycles = MajorCycles(context, sketches, allowed, dirty, _stack(totals, "misfit", planes.shape))
    cycles.run(residuals)
    return _restored(result, cycles)
