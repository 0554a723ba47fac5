"""`rascil-hvox show`."""

from argparse import Namespace
from pathlib import Path

from rascil_hvox.io.atomic import replacing
from rascil_hvox.messages import log
from rascil_hvox.plotting.figure import plot_image

from .keywords import keywords_for


def run(args: Namespace) -> None:
    if not Path(args.out).suffix:
        raise ValueError(f"--out needs a suffix such as .png, which {args.out} lacks")
    with replacing([args.out], args.overwrite) as (draft,):
        figure = plot_image(args.image, **keywords_for(plot_image, args))
        with draft.writing() as path:
            figure.savefig(path)
    log.info("wrote %s", args.out)
