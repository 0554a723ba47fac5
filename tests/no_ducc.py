"""Makes ducc's gridder raise, so that a run which silently falls back to ng fails. Also a Dask preload."""

import contextlib
from unittest import mock

import ducc0.wgridder


@contextlib.contextmanager
def forbidden():
    refuse = mock.Mock(side_effect=AssertionError("ducc's gridder was called"))
    with mock.patch.multiple(ducc0.wgridder, ms2dirty=refuse, dirty2ms=refuse):
        yield


_held = contextlib.ExitStack()


def dask_setup(worker):
    _held.enter_context(forbidden())
