"""Runs RASCIL's own `rascil_imager` on hvox."""

import argparse
import importlib
import sys
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import xarray as xr

from rascil_hvox.io.visibilities.measurement_set.main_table import MeasurementSet
from rascil_hvox.options.data import DataChoice
from rascil_hvox.plugin.templates import create_healpix_image_from_visibility, nside_for_cell

from .registration import register_with, rules_for

# 0 threads leaves the choice to hvox, which takes one on a Dask worker. The user's own arguments come later, and win.
_DEFAULTS = ["--imaging_context", "hvox", "--imaging_ng_threads", "0"]
_NO_FACETS = ["--clean_facets", "1", "--clean_restore_facets", "1"]


@dataclass(frozen=True)
class Disc:
    """Takes the place of `create_image_from_visibility`. What it lacks follows from RASCIL's own pixels."""

    nside: int | None
    fov: float | None  # radians

    def __call__(self, vis: xr.Dataset, *, npixel: int, cellsize: float, nchan: int, **others: Any) -> xr.Dataset:
        return create_healpix_image_from_visibility(
            vis,
            fov=self.fov or npixel * cellsize,
            nside=self.nside or nside_for_cell(cellsize),
            nchan=nchan,
            polarisation_frame=others["polarisation_frame"],
        )


def _missing_arguments(args: argparse.Namespace, disc: Disc | None) -> list[str]:
    """RASCIL has no default for some of its arguments, and fails on None."""
    if args.ingest_msname is None:
        raise ValueError("rascil_imager needs --ingest_msname")
    if args.imaging_npixel is None and args.mode != "load" and not (disc and disc.fov):
        raise ValueError("rascil_imager needs the size of the image: pass --fov for HEALPix, or --imaging_npixel")
    if args.ingest_vis_nchan is not None:
        return []
    bands = MeasurementSet(args.ingest_msname, DataChoice(field="all")).bands
    counts = {len(bands[number].frequency) if number in bands else 0 for number in args.ingest_dd}
    if len(counts) != 1 or 0 in counts:
        raise ValueError("--ingest_dd must name data descriptions that have rows, and one number of channels")
    return ["--ingest_vis_nchan", str(*counts)]


def run_imager(arguments: list[str], epsilon: float | None, disc: Disc | None) -> None:
    rules = rules_for(epsilon)
    register_with(rules)
    try:
        app = importlib.import_module("rascil.apps.rascil_imager")
    except ImportError as error:
        raise ImportError(
            f"rascil_imager cannot be imported ({error}): it comes with RASCIL itself; see docs/rascil.md"
        ) from None
    with mock.patch.object(sys, "argv", ["rascil-hvox rascil-imager", *_DEFAULTS, *arguments]):
        args = app.cli_parser().parse_args()
        sys.argv += _missing_arguments(args, disc)
        # The application's own `wstacking=` cannot be trusted: it is False unless the flag is given.
        if args.imaging_w_stacking not in (True, "True", "False"):
            raise ValueError(f"--imaging_w_stacking must be True or False, not {args.imaging_w_stacking}")
        if args.imaging_w_stacking == "False":
            register_with(replace(rules, defaults=rules.defaults | {"do_wstacking": False}))
        if disc is None:
            app.main()
            return
        sys.argv += _NO_FACETS
        with mock.patch.object(app, "create_image_from_visibility", disc):
            app.main()
