"""Each interval has its own rows, and pays for no others."""

import numpy as np
import pytest

from builders import measurement_set, visibility
from rascil_hvox.io.visibilities import dataset
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.options.data import DataChoice
from rascil_hvox.pipeline.intervals import Intervals


def parts_by_interval(inputs, count):
    intervals = Intervals(open_inputs(inputs, DataChoice()), count)
    return list(intervals.results(lambda some: [part for each in some for part in each.parts(10**6)]))


def observed_at(seconds):
    return visibility(times=len(seconds)).assign_coords(time=5e9 + np.array(seconds))


def test_inputs_that_overlap_share_out_their_times():
    inputs = [observed_at([0, 1, 2, 6]), observed_at([5, 2, 3]), observed_at([4])]
    intervals = parts_by_interval(inputs, 3)
    start = intervals[0][0].chunk.time[0]
    found = [[sorted(set(part.chunk.time - start)) for part in parts] for parts in intervals]
    assert found == [[[0, 1]], [[2], [2, 3]], [[6], [5], [4]]]


def test_an_interval_of_a_measurement_set_reads_only_its_own_rows(tmp_path):
    parts = parts_by_interval(measurement_set(tmp_path / "obs.ms"), 4)
    assert [part.rows for (part,) in parts] == [range(45 * k, 45 * (k + 1)) for k in range(4)]


def test_a_visibility_is_not_searched_again_for_each_interval(monkeypatch):
    monkeypatch.setattr(dataset, "is_within", lambda *_: pytest.fail("every row was looked at"))
    assert len(parts_by_interval(visibility(times=5), 5)) == 5
