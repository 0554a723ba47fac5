"""The first pass over the data: the dirty image and its sensitivity, with warnings of what makes them doubtful."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.deconvolution.restoring import fit_restoring_beams
from rascil_hvox.deconvolution.sketching import Sketching, psf_of
from rascil_hvox.deconvolution.solver import FirstImages
from rascil_hvox.imaging import quantities
from rascil_hvox.imaging.beams.horizon import crosses_horizon
from rascil_hvox.imaging.bound import BoundOperator, Residuals
from rascil_hvox.imaging.frequencies import plane_frequencies, warn_of_moved_frequencies, weighted_frequencies
from rascil_hvox.imaging.horizon_watch import HorizonWatch
from rascil_hvox.imaging.passes import Sums
from rascil_hvox.imaging.sensitivity import Sensitivity, is_seen
from rascil_hvox.messages import log, warn

_COARSEST_PIXEL = 0.75  # Of the finest fringe; coarser pixels draw a warning. Arbitrary.
NO_DATA = (
    "there is nothing to image: every sample is flagged in a correlation that it needs, has no weight or no baseline, "
    "or is cut by the uv limits or the taper"
)


class NothingToImageError(ValueError):
    """The data or the beam leave an image empty. One interval of a series may be so, and the rest still be made."""


class FirstPass(NamedTuple):
    dirty: Residuals  # N, not normalised
    sensitivity: Sensitivity
    sumwt: np.ndarray  # (frequency, polarisation)
    sums: Sums  # with any further quantities


def _horizon_crossings(visit: quantities.Visit) -> quantities.Addition:
    """Only a response that knows no horizon is warned of it. A part's first patch stands for the others."""
    patch = visit.patch
    if visit.number or not patch.operator.response.is_uniform:
        return quantities.nothing
    return quantities.plus(sum(crosses_horizon(samples.sampling, patch.sky) for samples in visit.samples))


def _share_below(visit: quantities.Visit, watch: HorizonWatch) -> quantities.Addition:
    shares = [watch.share_below(samples.sampling) for samples in visit.samples]
    return quantities.plus(quantities.Maximum(max(shares)))


def _horizon_watches(operator: BoundOperator) -> dict[str, HorizonWatch]:
    """Of the models that are subtracted with no horizon, each by the name of its quantity."""
    if not (operator.operator.subtracted and operator.operator.response.is_uniform):
        return {}
    frequency = float(np.median(next(iter(operator.parts[0].rows_of_bands())).frequency))
    watches = [HorizonWatch(name, model, frequency) for name, model in operator.operator.subtracted]
    return {f"below {number}": watch for number, watch in enumerate(watches)}


def _check(operator: BoundOperator, sums: Sums, sumwt: np.ndarray) -> None:
    """Refuse data with nothing to image, and warn of what makes an image doubtful."""
    if sums.not_finite:
        warn(f"dropped {sums.not_finite} unflagged samples whose data, weight or UVW are not finite")
    longest = max((total.value for total in sums["longest"].values()), default=0)
    if not (sumwt.any() and longest):
        raise NothingToImageError(NO_DATA)
    if not any(total.misfit.any() for total in sums["fit"].values()):
        warn("every unflagged visibility is zero: is this the right data column?")
    if any(sums["crossings"].values()):
        warn(
            "the field crosses the horizon, below which an array sees mirror images of the sky: pass "
            'min_elevation="0deg", or primary_beam='
        )
    names = operator.planes.polarisation
    empty = [f"{channel} ({names[pol]})" for channel, pol in np.argwhere(sumwt == 0)]
    if empty:
        warn(f"no unflagged data for plane {', '.join(empty)}: it is left zero")
    warn_of_moved_frequencies(sums["frequencies"], operator.parts, operator.planes)
    pixel_size = operator.sky.pixel_size
    if pixel_size * longest > _COARSEST_PIXEL:
        warn(
            f"the mesh is too coarse for the beam: pixels are {format_angle(pixel_size)} and the finest fringe is "
            f"{format_angle(1 / longest)}, so sources between pixels will look faint"
        )
    if not any(total.any() for total in sums["sensitivity"].values()):
        raise NothingToImageError("no pixel of the image is ever inside the primary beam and above the horizon")


def first_pass(operator: BoundOperator, **further: quantities.Quantity) -> FirstPass:
    watches = _horizon_watches(operator)
    sums = operator.sums(
        "imaging",
        needs_originals=True,
        dirty=quantities.dirty,
        sensitivity=quantities.sensitivity,
        sumwt=quantities.sumwt,
        fit=quantities.empty_fit,
        longest=quantities.longest_baseline,
        crossings=_horizon_crossings,
        frequencies=plane_frequencies,
        **{name: partial(_share_below, watch=watch) for name, watch in watches.items()},
        **further,
    )
    for name, watch in watches.items():
        watch.report(max((total.value for total in sums[name].values()), default=0))
    sumwt = operator.by_plane(sums["sumwt"])
    _check(operator, sums, sumwt)
    if operator.operator.response.is_uniform:
        sensitivity = Sensitivity.uniform(sumwt)
    else:
        sensitivity = Sensitivity.of(operator.cube(sums.pop("sensitivity")), sumwt, operator.weighting.join_channels)
    dirty = operator.as_residuals(sums.pop("dirty"), sums["fit"])
    return FirstPass(dirty=dirty, sensitivity=sensitivity, sumwt=sumwt, sums=sums)


def _place_for_psf(sky: Sky, sensitivity: Sensitivity, beam_cut: float) -> np.ndarray | None:
    """The most sensitive pixel's (l, m, n) if the image's centre is blank in some plane, and otherwise None."""
    (centre,) = sky.nearest(quantities.CENTRE[None])
    if sensitivity.relative is None or centre < 0:
        return None
    seen = is_seen(sensitivity.sums, beam_cut)
    if (seen[..., centre] == seen.any(axis=-1)).all():
        return None
    return sky.lmn(sensitivity.sums.sum(axis=(0, 1)).argmax(keepdims=True))[0]


def first_images(operator: BoundOperator, sketching: Sketching, beam_cut: float) -> FirstImages:
    """The even dirty image and PSF, and the sketch of the PSF."""
    dirty, sensitivity, sumwt, sums = first_pass(
        operator, psf=quantities.psf, sketches=sketching, variance=quantities.variance, samples=quantities.sample_count
    )
    sensitivity.even_out(dirty.images)
    place = _place_for_psf(operator.sky, sensitivity, beam_cut)
    if place is not None:
        log.info("the centre is outside the primary beam, so the PSF is of a source at the most sensitive pixel")
        sums.pop("psf")
        sums += operator.sums("PSF", psf=partial(quantities.psf, direction=place))
    psf_images = sensitivity.even_out(operator.cube(sums.pop("psf")))
    frequency = weighted_frequencies(sums["frequencies"], operator.planes)
    psf = psf_of(operator, sums["sketches"], sumwt, frequency, sensitivity, beam_cut)
    return FirstImages(
        dirty=dirty,
        psf_images=psf_images,
        psf_place=quantities.CENTRE if place is None else place,
        psf=psf,
        fitted_beams=fit_restoring_beams(psf, len(psf.frequency)),
        sensitivity=sensitivity,
        variance=operator.by_plane(sums["variance"]),
        samples=operator.by_plane(sums["samples"]),
    )
