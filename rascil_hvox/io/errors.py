"""Errors in reading and writing, given the user's name for the file."""

from collections.abc import Iterator
from contextlib import contextmanager


def _system_error(error: OSError) -> OSError:
    """The system's own error, which a library may have replaced by one without its number."""
    if error.errno is None and isinstance(error.__context__, OSError):
        return _system_error(error.__context__)
    return error


@contextmanager
def naming_system_errors(failure: str) -> Iterator[None]:
    """An OSError keeps its class and errno. Its text is `failure`, such as "cannot write sky.fits", and the cause."""
    try:
        yield
    except OSError as error:
        cause = _system_error(error)
        kind = OSError if cause.errno is None else type(cause)
        named = kind(f"{failure}: {cause.strerror or cause}")
        named.errno = cause.errno
        raise named from None
