"""RASCIL's HDF5 files: what those of images and of visibilities share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .atomic import PathLike
from .text import text_of as text_of

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: PathLike) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


@contextmanager
def open_hdf5(path: PathLike) -> Iterator[Any]:
    """To read. h5py's own error does not name the file."""
    import h5py

    if not os.path.exists(path):
        raise FileNotFoundError(f"there is no file {path}")
    if not is_hdf5(path):
        raise ValueError(f"{path} is not an HDF5 file")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise OSError(f"cannot open {path}, which may be cut short or still being written: {error}") from None
    with file:
        try:
            yield file
        except RuntimeError as error:  # It is what h5py raises of a broken index.
            raise OSError(f"cannot read {path}, which is damaged: {error}") from None


@contextmanager
def open_groups(path: PathLike, *kinds: str) -> Iterator[list[Any]]:
    """The groups named for a kind and a number, such as Image0. An error in reading them is given the path."""
    with open_hdf5(path) as file:
        groups = [file[f"{kind}{k}"] for kind in kinds for k in range(len(file)) if f"{kind}{k}" in file]
        if not groups:
            raise ValueError(f"{path} holds no {kinds[0]}, but {', '.join(file) or 'nothing'}")
        try:
            yield groups
        except (KeyError, ValueError, OSError) as error:
            raise ValueError(f"cannot read the {kinds[0]} in {path}: {error}") from None


def one_of(groups: list[Any], index: int | None) -> Any:
    if (index is None and len(groups) > 1) or not 0 <= (index or 0) < len(groups):
        raise ValueError(f"there are {len(groups)}, so index must be from 0 to {len(groups) - 1}")
    return groups[index or 0]
