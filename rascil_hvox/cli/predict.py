"""`rascil-hvox predict`."""

import re
from argparse import Namespace
from functools import partial

from rascil_hvox.datamodels.units import JY_PER_PIXEL
from rascil_hvox.gridder import Options
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.io.visibilities.measurement_set.rows import MeasurementSet
from rascil_hvox.pipeline.predict import predict_into_column
from rascil_hvox.pipeline.settings import Settings

from .console import Ticker, log


def run(args: Namespace) -> None:
    epsilon = Settings.epsilon if args.epsilon is None else args.epsilon
    options = {"epsilon": epsilon, "threads": args.threads, "max_memory": args.max_memory}
    Options(**options)
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", args.column):
        raise ValueError(f"--column must be a name of letters, digits and underscores, not {args.column!r}")
    ms = MeasurementSet(args.ms, args.field or "all")
    if args.column in ms.columns and args.column != "MODEL_DATA" and not args.overwrite:
        raise FileExistsError(f"{args.ms} has a column {args.column}: pass --overwrite to replace it")
    model = read_image(args.model, frame=args.frame, columns=args.model_column)
    unit = args.model_unit or model.attrs.get("unit")
    if unit != JY_PER_PIXEL:
        stated = f"is in {unit}" if unit else "does not state its unit"
        raise ValueError(
            f"{args.model} {stated}, and a model must be in {JY_PER_PIXEL}: if it is, pass --model-unit {JY_PER_PIXEL}"
        )
    if model.sizes["frequency"] > 1 and model["frequency"].isnull().any():
        raise ValueError(
            f"{args.model} has {model.sizes['frequency']} columns of unknown frequency: choose one with --model-column"
        )
    predict_into_column(ms, model, args.column, partial(Ticker(), "predicting"), **options)
    log.info("wrote %s samples to column %s of %s", f"{ms.samples:,}", args.column, args.ms)
