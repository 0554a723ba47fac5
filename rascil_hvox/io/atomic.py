"""Outputs that appear whole or not at all."""

import errno
import os
import secrets
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import naming_system_errors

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


def _hidden(path: Path) -> Path:
    """A new name beside a destination. It keeps the suffix, by which writers choose a format."""
    return path.with_name(f".{secrets.token_hex(4)}.part{path.suffix}")


class Draft:
    """An output, under a hidden name until it is whole."""

    def __init__(self, destination: PathLike) -> None:
        self.destination = Path(destination)
        self.path = _hidden(self.destination)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yields the path to write to. An error names the destination instead."""
        failure = f"cannot write {self.destination}"
        try:
            with naming_system_errors(failure):
                yield self.path
        except ValueError as error:
            raise ValueError(f"{failure}: {error}") from None


def check_destinations(paths: Sequence[PathLike], overwrite: bool) -> None:
    """Refuse, before the work, any path that could not be written."""
    for path in map(Path, paths):
        with naming_system_errors(f"cannot write {path}"):
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "it is a folder")
            if not path.parent.is_dir():
                raise FileNotFoundError(errno.ENOENT, f"there is no folder {path.parent}")
            trial = _hidden(path)
            trial.touch(exist_ok=False)
            trial.unlink()
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists: pass overwrite=True to replace it")


def _put_in_place(drafts: Sequence[Draft]) -> None:
    """All of them, or none: old files wait under hidden names until the last draft is in place."""
    old_files = []
    with ExitStack() as undo:
        for draft in drafts:
            destination = draft.destination
            with draft.writing() as path:
                if draft is not drafts[-1] and os.path.lexists(destination):
                    old_files.append(destination.replace(_hidden(destination)))
                    undo.callback(old_files[-1].replace, destination)
                path.replace(destination)
                undo.callback(destination.unlink)
        undo.pop_all()
    for path in old_files:
        path.unlink()


@contextmanager
def replacing(paths: Sequence[PathLike], overwrite: bool) -> Iterator[list[Draft]]:
    """Yields a draft for each destination. If all goes well they take the destinations' places together."""
    check_destinations(paths, overwrite)
    drafts = [Draft(path) for path in paths]
    try:
        yield drafts
        for draft in drafts:
            with draft.writing() as path, path.open("rb+") as file:
                os.fsync(file.fileno())
        with uninterrupted():
            _put_in_place(drafts)
    finally:
        for draft in drafts:
            with suppress(OSError):  # It may be gone; and on a disk that has failed, the first error matters more.
                draft.path.unlink()
