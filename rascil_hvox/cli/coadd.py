"""`rascil-hvox coadd`."""

from argparse import Namespace

from rascil_hvox.pipeline.coadd import coadd_products

from .keywords import keywords_for


def run(args: Namespace) -> None:
    coadd_products(args.prefixes, args.out, **keywords_for(coadd_products, args))
