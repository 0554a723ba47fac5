"""Every reader yields the same chunk."""

import numpy as np
import pytest

from builders import column, measurement_set, visibility
from rascil_hvox import read_hdf5_visibility, read_visibilities
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.options.data import DataChoice


def only_chunk(given):
    (source,) = open_inputs(given, DataChoice())
    (part,) = source.parts(10**6)
    (chunk,) = part.chunks()
    return chunk


def test_a_file_and_its_visibility_keep_rows_times_and_antennas(tmp_path):
    ms = measurement_set(tmp_path / "obs.ms")
    for chunk in only_chunk(ms), only_chunk(read_visibilities(ms)):
        cross = ~chunk.is_autocorrelation()
        for name in "time", "antenna1", "antenna2", "data", "flag":
            np.testing.assert_array_equal(getattr(chunk, name)[cross], column(ms, name.upper()))
        np.testing.assert_array_equal(chunk.uvw[cross], -column(ms, "UVW"))
        assert chunk.weight.shape == chunk.data.shape


def test_a_chunk_does_not_copy_a_visibility():
    vis = visibility("linear", frequency=[1e8, 2e8])
    chunk = only_chunk(vis)
    for array, name in (chunk.data, "vis"), (chunk.weight, "weight"), (chunk.flag, "flags"), (chunk.uvw, "uvw"):
        assert np.shares_memory(array, vis[name].values)


def test_read_visibilities_knows_hdf5(shared):
    path = shared / "rascil/02_mfs/vis.h5"
    (vis,) = read_visibilities(path)
    np.testing.assert_array_equal(vis["vis"], read_hdf5_visibility(path)["vis"])


def test_read_visibilities_takes_ranges_of_hdf5_and_refuses_a_window(shared):
    path = shared / "rascil/02_mfs/vis.h5"
    (vis,) = read_visibilities(path, channel_range=(1, 3), time_range=(1, 9))
    wanted = read_hdf5_visibility(path)
    for name, variable in wanted.variables.items():
        some = variable.isel(frequency=slice(1, 3), time=slice(1, 9), missing_dims="ignore")
        assert vis.variables[name].equals(some)
    with pytest.raises(ValueError, match="a Visibility is one window"):
        read_visibilities(path, spw=0)
