"""Templates for some data: empty images whose pixels and planes suit them."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from rascil_hvox import machine
from rascil_hvox.datamodels.healpix import Scheme, is_healpix
from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import PARALLEL_HANDS
from rascil_hvox.deferred import xr
from rascil_hvox.imaging.conventions import WSCLEAN, Convention
from rascil_hvox.imaging.longest import longest_imaged
from rascil_hvox.imaging.operator import check_invertible
from rascil_hvox.imaging.quantities import Maximum
from rascil_hvox.imaging.runners import CHUNK_SAMPLES, Cluster, Task, make_runner, parts_of
from rascil_hvox.imaging.templates import Observation, make_template
from rascil_hvox.io.ska_classes import as_ska_class
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.messages import names_unknown_options, warn
from rascil_hvox.options.data import DataChoice, FieldChoice, RangeChoice, WindowChoice
from rascil_hvox.options.pixels import PixelOptions
from rascil_hvox.options.record import documents
from rascil_hvox.options.running import RunOptions
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.progress import StageProgress, stage_of

from .imager import NO_DATA, NothingToImageError

_CLUSTER_PART_SAMPLES = 16 * CHUNK_SAMPLES  # Few of them are read. Arbitrary.
_HEALPY_BYTES = 16e9  # A map is often looked at on a smaller machine than made it. Arbitrary.


def _baseline_pass(planes: Planes, task: Task, convention: Convention, limits: Weighting, threads: int) -> Maximum:
    return Maximum(longest_imaged(task.part, planes, convention, limits, threads, task.progress))


def observation_of(
    opened: Sequence[Input],
    polarisation: tuple[str, ...],
    convention: Convention,
    limits: Weighting,
    client: Any = None,
    progress: StageProgress | None = None,
) -> Observation:
    """Its longest baseline is among the samples that would be imaged in these polarisations."""

    @cache
    def longest_baseline() -> float:
        whole_band = Planes(frequency=np.array([np.nan]), polarisation=polarisation)
        cluster = None if client is None else Cluster(client)
        # Each part searches on its own, and the memory that it takes does not grow with its size.
        parts = parts_of(opened, _CLUSTER_PART_SAMPLES if cluster else sys.maxsize)
        threads = 1 if cluster else machine.default_threads()
        longest = make_runner(whole_band, parts, cluster).reduce(
            _baseline_pass, convention, limits, threads, progress=stage_of(progress, "measuring baselines")
        )
        if not longest.value:
            raise NothingToImageError(NO_DATA)
        return longest.value

    return Observation(
        phase_centres=[centre for each in opened for centre in each.phase_centres],
        bands=[band for each in opened for band in each.bands],
        dish_diameter=min(each.dish_diameter or 0 for each in opened),
        longest_baseline=longest_baseline,
    )


def _warn_if_too_fine_for_healpy(nside: int) -> None:
    nbytes = 8 * 12 * nside**2
    if nbytes > min(machine.total_memory(), _HEALPY_BYTES):
        warn(
            f"healpy.read_map fills the whole sphere, and would need {machine.format_bytes(nbytes)} at nside {nside}. "
            'This package reads the map; for other software, use mesh="sin"'
        )


@names_unknown_options
@documents(PixelOptions, DataChoice, Weighting, RunOptions)
def create_template(
    inputs: Any,
    *,
    mesh: str | None = None,
    fov: Any = None,
    nside: int | None = None,
    order: str | None = None,
    frame: str | None = None,
    size: int | Sequence[int] | None = None,
    scale: Any = None,
    centre: Any = None,
    pol: str = PixelOptions.pol,
    channels_out: int = PixelOptions.channels_out,
    field: FieldChoice = None,
    data_column: str | None = None,
    weight_column: str | None = None,
    spw: WindowChoice = None,
    channel_range: RangeChoice = None,
    time_range: RangeChoice = None,
    min_uv: float = Weighting.min_uv,
    max_uv: float = Weighting.max_uv,
    client: Any = None,
    progress: StageProgress | None = None,
) -> xr.Dataset:
    """An image of zeros, with the pixels and planes that `rascil-hvox image` would choose for these data.

    By default the field is 2 lambda / D across, with at least three pixels per fringe of the longest baseline. If the
    phase centres differ, the image lies between them, and covers the field about each. `centre` moves the image, and
    `fov` is then its whole diameter. An angle is a Quantity, a string such as "30deg", or radians. The data are read
    only if the longest baseline is needed.

    Parameters
    ----------
    inputs : Visibility, path, or a list of them
        The data, as for `continuum_imaging`.
    {options}

    Returns
    -------
    HealpixImage or Image
        With `pixels` as (channels_out, npol, npix) or (channels_out, npol, height, width).
    """
    keywords = dict(locals())
    template = plain_template(inputs, keywords, client=client, progress=progress).dataset()
    return template if is_healpix(template) else as_ska_class(template)


def plain_template(inputs: Any, keywords: Mapping[str, Any], client: Any, progress: StageProgress | None) -> PlainImage:
    """From some or all of the options of `create_template`."""
    choice = PixelOptions.of(keywords)
    limits = Weighting.of(keywords)
    polarisation = (choice.pol,) if choice.pol in PARALLEL_HANDS else tuple(choice.pol)
    opened = open_inputs(inputs, DataChoice.of(keywords))
    observation = observation_of(opened, polarisation, WSCLEAN, limits, client=client, progress=progress)
    planes = observation.planes(choice.channels_out, polarisation)
    for band in observation.bands:
        check_invertible(band, planes, WSCLEAN)
    template = make_template(choice, observation, planes)
    if isinstance(template.layout, Scheme):
        _warn_if_too_fine_for_healpy(template.layout.nside)
    return template
