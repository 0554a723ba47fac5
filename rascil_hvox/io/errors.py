"""Errors in reading and writing, given the user's name for the file."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


def _system_error(error: OSError, unrelated: BaseException | None) -> OSError:
    """The system's own error, which a library may have replaced by one without its number."""
    earlier = error.__context__
    if error.errno is None and isinstance(earlier, OSError) and earlier is not unrelated:
        return _system_error(earlier, unrelated)
    return error


@contextmanager
def naming_system_errors(failure: str) -> Iterator[None]:
    """An OSError keeps its class and errno. Its text is `failure`, such as "cannot write sky.fits", and the cause."""
    unrelated = sys.exc_info()[1]  # The caller may be handling an error of its own.
    try:
        yield
    except OSError as error:
        cause = _system_error(error, unrelated)
        kind = OSError if cause.errno is None else type(cause)
        named = kind(f"{failure}: {cause.strerror or cause}")
        named.errno = cause.errno
        raise named from None
