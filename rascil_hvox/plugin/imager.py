"""Runs RASCIL's own `rascil_imager` on hvox."""

import importlib
import sys

from .registration import register_with

# 0 threads leaves the choice to hvox, which takes one on a Dask worker. The user's own arguments come later, and win.
_DEFAULTS = ["--imaging_context", "hvox", "--imaging_ng_threads", "0"]


def run_imager(arguments: list[str], epsilon: float | None, w_term: bool) -> None:
    # The application's own `wstacking=` cannot be trusted: it is False unless the flag is given.
    register_with(epsilon, {} if w_term else {"do_wstacking": False})
    try:
        app = importlib.import_module("rascil.apps.rascil_imager")
    except ImportError as error:
        raise ImportError(
            f"rascil_imager cannot be imported ({error}): it comes with RASCIL itself; see docs/rascil.md"
        ) from None
    argv, sys.argv = sys.argv, ["rascil-hvox rascil-imager", *_DEFAULTS, *arguments]
    try:
        app.main()
    finally:
        sys.argv = argv
