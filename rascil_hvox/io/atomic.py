"""Outputs that appear whole or not at all."""

import os
import secrets
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the end of a step that must not be cut short."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []

    def note(number: int, _frame: object) -> None:
        caught.append(number)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def _draft(path: Path) -> Path:
    """A hidden name beside the destination. It keeps the suffix, by which writers choose a format."""
    return path.with_name(f".{secrets.token_hex(4)}.part{path.suffix}")


def check_destinations(paths: Sequence[PathLike], overwrite: bool) -> None:
    """Refuse, before the work, any path that could not be written."""
    for path in map(Path, paths):
        if path.is_dir():
            raise IsADirectoryError(f"cannot write {path}: it is a folder")
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists: pass overwrite=True to replace it")
        try:
            draft = _draft(path)
            draft.touch(exist_ok=False)
            draft.unlink()
        except OSError as error:
            reason = f"there is no folder {path.parent}" if isinstance(error, FileNotFoundError) else error.strerror
            raise type(error)(f"cannot write {path}: {reason}") from None


@contextmanager
def replacing(paths: Sequence[PathLike], overwrite: bool) -> Iterator[list[Path]]:
    """Yields a draft path for each destination. If all goes well they take the destinations' places together."""
    check_destinations(paths, overwrite)
    drafts = [_draft(Path(path)) for path in paths]
    try:
        yield drafts
        for draft in drafts:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        with uninterrupted():
            for draft, path in zip(drafts, paths, strict=True):
                draft.replace(path)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
