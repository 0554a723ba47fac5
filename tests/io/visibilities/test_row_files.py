"""A file is surveyed once, in little memory, and cut exactly, whatever the order of its rows."""

import pickle
from collections import Counter

import numpy as np
import pytest

from builders import image, measurement_set
from rascil_hvox import continuum_imaging
from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.site import Site
from rascil_hvox.io.visibilities.file_input import FileInput
from rascil_hvox.io.visibilities.measurement_set.main_table import MainTable
from rascil_hvox.io.visibilities.row_file import INDEX_ROWS, Field, RowFile, RowIndex, SpectralWindow
from rascil_hvox.options.data import DataChoice

TIMES, BASELINES, SETUPS = 500, 400, 3
ROWS = TIMES * BASELINES * SETUPS
ORDERS = {
    "time": lambda grid: grid.transpose(0, 2, 1).ravel(),
    "interleaved": lambda grid: grid.ravel(),
    "baseline": lambda grid: grid.transpose(1, 0, 2).ravel(),
    "random": lambda grid: np.random.default_rng(0).permutation(grid.ravel()),
}


class Scans(RowFile):
    """Only an index. Two fields take turns, and window k has k + 1 channels."""

    name = "scans"
    nrows = ROWS
    has_window_per_row = True
    telescope = None
    site = Site("scans")

    def __init__(self, order):
        self.order = order

    def index(self, rows):
        shape = TIMES, BASELINES, SETUPS
        time, baseline, setup = np.unravel_index(ORDERS[self.order](np.arange(ROWS).reshape(shape))[rows], shape)
        return RowIndex(5e9 + 7.9966 * time, field=time // 7 % 2, antenna1=0 * baseline, antenna2=baseline, setup=setup)

    def indexer(self):
        return self.index

    def field_name(self, number):
        return str(number)

    def field(self, number):
        return Field(str(number), centre=(0.0, 0.0))

    def windows(self, setup):
        band = Band(np.full(setup + 1, 1e8), np.ones(setup + 1), ("I",))
        return [SpectralWindow(setup, band, stored=setup + 1)]


@pytest.mark.parametrize("order", ORDERS)
def test_an_interval_is_cut_exactly_from_a_small_survey(order, monkeypatch):
    assert ROWS > 2 * INDEX_ROWS
    file = Scans(order)
    index = file.index(slice(None))
    opened = FileInput(file, DataChoice(field=1, spw=[0, 2]))
    monkeypatch.delattr(Scans, "index")
    assert len(pickle.dumps(opened)) < ROWS * {"time": 0.02, "random": 6}.get(order, 0.5)

    times = opened.times()
    np.testing.assert_array_equal(times, np.unique(index.time[index.field == 1]))
    first, last = times[[10, -10]]
    parts = opened.between(first, last).parts(50_001)
    rows = np.flatnonzero((index.field == 1) & (index.setup != 1) & (first <= index.time) & (index.time <= last))
    channels = index.setup[rows] + 1
    part_of_row = (np.cumsum(channels) - channels) // 50_001
    assert len(parts) == part_of_row[-1] + 1
    for number, part in enumerate(parts):
        is_own = part_of_row == number
        np.testing.assert_array_equal(rows[(part.rows.start <= rows) & (rows < part.rows.stop)], rows[is_own])
        counts = {len(band.frequency): count for band, count in part.rows_of_bands().items()}
        assert counts == Counter(channels[is_own].tolist())
        assert len(pickle.dumps(part)) < 3000


def test_a_series_of_intervals_surveys_once(tmp_path, monkeypatch):
    ms = measurement_set(tmp_path / "obs.ms")
    surveyed = []
    index = MainTable._read_index
    monkeypatch.setattr(MainTable, "_read_index", lambda *args: surveyed.append(args[-1]) or index(*args))
    assert len(continuum_imaging(ms, image(), intervals_out=4)) == 4
    assert surveyed == [slice(0, 180)]
