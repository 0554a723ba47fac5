"""`rascil-hvox image`."""

import os
import warnings
from argparse import Namespace
from dataclasses import fields

from rascil_hvox.io.atomic import check_destinations, replacing
from rascil_hvox.io.images.formats import image_hdus, read_image
from rascil_hvox.pipeline.continuum import ContinuumResult, continuum_imaging, longest_baseline
from rascil_hvox.pipeline.inputs import open_inputs
from rascil_hvox.pipeline.runners import dask_client
from rascil_hvox.pipeline.settings import Settings

from .console import Ticker, log
from .template import make_template, mesh_of, planes_of


def _options(args: Namespace) -> dict[str, object]:
    options = {
        field.name: getattr(args, field.name) for field in fields(Settings) if getattr(args, field.name) is not None
    }
    if args.robust is not None and options.setdefault("weighting", "briggs") != "briggs":
        raise ValueError(f"--robust is for --weight briggs, not {args.weighting}")
    for name in ("gain", "mgain", "threshold", "auto_threshold", "nmajor", "mask") if args.niter is None else ():
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} is for CLEAN, which needs --niter")
    if not os.path.basename(args.out):
        raise ValueError(f"--out is the start of the files' names, not a folder: try {os.path.join(args.out, 'sky')}")
    return options


def destinations(prefix: str, cleaning: bool) -> dict[str, str]:
    paths = {name: f"{prefix}-{name}.fits" for name in ("dirty", "psf", *["model", "residual", "image"] * cleaning)}
    return paths | ({"components": f"{prefix}-components.ecsv"} if cleaning else {})


def run(args: Namespace) -> ContinuumResult:
    options = _options(args)
    settings, paths = Settings(**options), destinations(args.out, bool(args.niter))  # type: ignore[arg-type]
    mesh_of(args)
    check_destinations(list(paths.values()), args.overwrite, "--overwrite")
    mask = args.mask and read_image(args.mask, frame=args.mask_frame)
    inputs = open_inputs(args.inputs, args.field, args.data_column, args.weight_column)
    planes = planes_of(args, inputs)
    for source in inputs:
        source.check(planes)
    weighting = settings.weighting + f" {settings.robust:g}" * (settings.weighting == "briggs")
    log.info(
        "%s in %d frequency plane(s), %s weights, epsilon %g",
        " ".join(planes.polarisation),
        args.channels_out,
        weighting,
        settings.epsilon,
    )
    with dask_client(args.scheduler, args.workers) as client:
        ticker = Ticker()
        template = make_template(
            args, inputs, planes, lambda: longest_baseline(inputs, planes, settings, client, ticker)
        )
        result = continuum_imaging(inputs, template, mask=mask, client=client, progress=ticker, **options)  # type: ignore[arg-type]
    with replacing(list(paths.values()), args.overwrite, "--overwrite") as drafts:
        for name, draft in zip(paths, drafts, strict=True):
            if name == "components":
                getattr(result, name).write(draft, format="ascii.ecsv")
            else:
                image_hdus(getattr(result, name)).writeto(draft)
    log.info("wrote %s", ", ".join(paths.values()))
    stale = [path for name, path in destinations(args.out, True).items() if name not in paths and os.path.exists(path)]
    if stale:
        warnings.warn(f"left from an earlier run, and not replaced: {', '.join(stale)}", stacklevel=1)
    return result
