"""`rascil-hvox image`."""

from __future__ import annotations

import glob
import math
import os
import re
from argparse import Namespace
from functools import partial

from rascil_hvox.datamodels.healpix import Scheme
from rascil_hvox.datamodels.plain_image import PlainImage
from rascil_hvox.deferred import xr
from rascil_hvox.gridder import limit_threads
from rascil_hvox.imaging.cluster import dask_client
from rascil_hvox.io.atomic import check_destinations
from rascil_hvox.io.images.fits_common import UnstatedFrameError
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.machine import require_disk
from rascil_hvox.messages import warn
from rascil_hvox.pipeline.continuum import continuum_imaging, image_opened
from rascil_hvox.pipeline.intervals import Intervals, interval_prefix
from rascil_hvox.pipeline.result import product_paths, write_products
from rascil_hvox.pipeline.settings import Settings
from rascil_hvox.pipeline.template import create_template, plain_template

from .arguments import IMAGE_OPTIONS
from .console import Ticker
from .keywords import given_options, keywords_for


def _paths(settings: Settings, prefix: str) -> list[str]:
    return list(product_paths(prefix, settings.product_names).values())


def _prefix(args: Namespace, number: int) -> str:
    return interval_prefix(args.out, number) if args.intervals_out else args.out


def _check(args: Namespace) -> None:
    idle = [reason for record in IMAGE_OPTIONS.values() for reason in record.idle(given_options(args))]
    if idle:
        raise ValueError(idle[0])
    if not os.path.basename(args.out):
        raise ValueError(f"--out is the start of the files' names, not a folder: try {os.path.join(args.out, 'sky')}")


def _check_disk(args: Namespace, settings: Settings, template: PlainImage) -> None:
    images = len([path for path in _paths(settings, args.out) if path.endswith(".fits")])
    if args.join_channels:  # Half of them have one plane.
        images = images // 2 + math.ceil(images / 2 / len(template.planes.frequency))
    indices = template.layout.indices.nbytes if isinstance(template.layout, Scheme) else 0
    nbytes = (args.intervals_out or 1) * images * (template.pixels.nbytes + indices)
    require_disk(os.path.dirname(os.path.abspath(args.out)), nbytes)


def _read_mask(args: Namespace) -> xr.Dataset:
    try:
        return read_image(args.mask, frame=args.mask_frame)
    except UnstatedFrameError:
        raise ValueError(
            f'the mask {args.mask} states no sky frame: pass mask_frame= with "icrs" or "galactic"'
        ) from None


def _warn_of_other_intervals(out: str, written: set[str]) -> None:
    of_series = re.compile(rf"({re.escape(out)}-t\d{{4,}})-")
    matches = map(of_series.match, glob.glob(f"{glob.escape(out)}-t*"))
    stale = sorted(match.string for match in matches if match and match[1] not in written)
    if stale:
        warn(f"left from an earlier run, and not replaced: {stale[0]}, and {len(stale) - 1} more files of the series")


def run(args: Namespace) -> None:
    _check(args)
    options = keywords_for(continuum_imaging, args)
    if args.mask:
        options["mask"] = _read_mask(args)
    settings = Settings.of(options)  # A bad option is refused before the data are read.
    check_destinations(_paths(settings, _prefix(args, 0)), args.overwrite)
    settings.check_plane_count(args.channels_out or 1)
    settings.warn_of_idle_options()
    opened = open_inputs(args.inputs, settings.data, settings.running.threads)
    intervals = Intervals(opened, args.intervals_out) if args.intervals_out else None
    for number in range(1, args.intervals_out or 0):  # Only now is it known that the data have so many.
        check_destinations(_paths(settings, _prefix(args, number)), args.overwrite)
    with dask_client(args.scheduler, args.workers) as client:
        progress = Ticker()
        with limit_threads(settings.running.threads):
            template = plain_template(opened, keywords_for(create_template, args), client, progress)
        _check_disk(args, settings, template)
        image = partial(image_opened, template=template, settings=settings.running_with(client, progress))
        threads = settings.operator.gridding.resources().threads
        written = set()
        results = intervals.results(image) if intervals else map(image, [opened])
        for number in range(args.intervals_out or 1):
            if result := next(results):  # Each is written as soon as it is made.
                write_products(result, _prefix(args, number), args.overwrite, threads)
                written.add(_prefix(args, number))
            del result  # It would lie in memory while the next is made.
    if intervals:
        _warn_of_other_intervals(args.out, written)
