"""`rascil-hvox predict`."""

from argparse import Namespace

from rascil_hvox.pipeline.predict import predict_into

from .console import Ticker
from .keywords import keywords_for


def run(args: Namespace) -> None:
    predict_into(args.ms, args.model, progress=Ticker(), **keywords_for(predict_into, args))
