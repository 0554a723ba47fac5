"""The entry point: runs a command, and turns whatever goes wrong into a line on standard error."""

import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

from .arguments import build_parser
from .console import console
from .keywords import as_options
from .loading import command_module

_EXPECTED = (ValueError, OSError, MemoryError, ImportError)  # Their messages are written for the user.


def _interrupt_again(lost: Any) -> None:
    """Python drops an interrupt that lands in a finaliser or a garbage-collection callback."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that a batch system's stop cleans up too.
        sys.unraisablehook = _interrupt_again
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may have letters that the console's encoding lacks.
    words = list(sys.argv[1:] if argv is None else argv)
    keywords: list[str] = []
    try:
        if words[:1] == ["rascil-imager"]:
            importlib.import_module(".rascil_imager", __package__).run(words[1:])
            return 0
        args = build_parser().parse_args(words)
        keywords = list(vars(args))
        with console(args.quiet, keywords):
            command_module(args, is_own_process=argv is None).run(args)
    except KeyboardInterrupt:
        print("rascil-hvox: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT  # As a shell reports it.
    except Exception as error:
        if os.environ.get("RASCIL_HVOX_TRACEBACK"):
            raise
        one_line = " ".join(line.strip() for line in str(error).splitlines() if line.strip())
        message = as_options(one_line, keywords) or type(error).__name__
        if not isinstance(error, _EXPECTED):
            message = f"{type(error).__name__}: {message} (set RASCIL_HVOX_TRACEBACK=1 to see where)"
        print(f"rascil-hvox: error: {message}", file=sys.stderr)
        return 1
    return 0
