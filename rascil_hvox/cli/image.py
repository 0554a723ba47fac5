"""`rascil-hvox image`."""

import glob
import math
import os
from argparse import Namespace

import xarray as xr

from rascil_hvox.imaging.runners import dask_client
from rascil_hvox.io.atomic import check_destinations
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.images.healpix_fits import UnstatedFrameError
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.io.visibilities.inputs import Input
from rascil_hvox.machine import require_disk
from rascil_hvox.messages import warn
from rascil_hvox.pipeline.continuum import continuum_imaging
from rascil_hvox.pipeline.intervals import image_intervals, interval_prefix
from rascil_hvox.pipeline.result import ContinuumResult, product_paths
from rascil_hvox.pipeline.settings import Settings
from rascil_hvox.pipeline.template import create_template

from .arguments import IMAGE_OPTIONS
from .console import Ticker
from .keywords import given_options, keywords_for


def _paths(args: Namespace, prefix: str) -> list[str]:
    paths = product_paths(
        prefix,
        cleaned=bool(args.niter),
        joined=bool(args.join_channels),
        listed=bool(args.save_source_list),
        weighted=args.primary_beam is not None or args.min_elevation is not None,
    )
    return list(paths.values())


def _prefixes(args: Namespace) -> list[str]:
    return [interval_prefix(args.out, k) for k in range(args.intervals_out)] if args.intervals_out else [args.out]


def _check(args: Namespace) -> None:
    idle = [reason for record in IMAGE_OPTIONS.values() for reason in record.idle(given_options(args))]
    if idle:
        raise ValueError(idle[0])
    if not os.path.basename(args.out):
        raise ValueError(f"--out is the start of the files' names, not a folder: try {os.path.join(args.out, 'sky')}")
    check_destinations([path for prefix in _prefixes(args) for path in _paths(args, prefix)], args.overwrite)


def _check_disk(args: Namespace, template: xr.Dataset) -> None:
    images = len([path for path in _paths(args, args.out) if path.endswith(".fits")])
    if args.join_channels:  # Half of them have one plane.
        images = images // 2 + math.ceil(images / 2 / template.sizes["frequency"])
    require_disk(os.path.dirname(os.path.abspath(args.out)), len(_prefixes(args)) * images * template.nbytes)


def _read_mask(args: Namespace) -> xr.Dataset:
    try:
        return read_image(args.mask, frame=args.mask_frame)
    except UnstatedFrameError:
        raise ValueError(
            f'the mask {args.mask} states no sky frame: pass mask_frame= with "icrs" or "galactic"'
        ) from None


def _warn_of_other_intervals(out: str, written: list[str]) -> None:
    series = glob.glob(f"{glob.escape(out)}-t{'[0-9]' * 4}-*")
    stale = sorted(path for path in series if not path.startswith(tuple(written)))
    if stale:
        warn(f"left from an earlier run, and not replaced: {stale[0]}, and {len(stale) - 1} more files of the series")


def run(args: Namespace) -> None:
    _check(args)
    options = keywords_for(continuum_imaging, args)
    options.pop("intervals_out", None)  # Each is written as soon as it is made.
    if args.mask:
        options["mask"] = _read_mask(args)
    settings = Settings.of(options)  # A bad option is refused before the data are read.
    opened = open_inputs(args.inputs, settings.data)
    with dask_client(args.scheduler, args.workers) as client:
        ticker = Ticker()
        template = create_template(opened, client=client, progress=ticker, **keywords_for(create_template, args))
        _check_disk(args, template)

        def image(some: list[Input]) -> ContinuumResult:
            return continuum_imaging(some, template, client=client, progress=ticker, **options)

        results = image_intervals(image, opened, args.intervals_out) if args.intervals_out else [image(opened)]
        written = []
        for prefix, result in zip(_prefixes(args), results, strict=True):
            if result:
                result.write(prefix, overwrite=args.overwrite)
                written.append(prefix)
    if args.intervals_out:
        _warn_of_other_intervals(args.out, written)
