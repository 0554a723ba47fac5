"""Samples are read on several threads, in the file's order, and no more of them than are needed."""

import threading

import numpy as np
import pytest

from builders import FREQUENCY, change, column, edit, measurement_set
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.gridder import Team
from rascil_hvox.imaging import selection
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.io.visibilities.selection import RowGroup, RowSelection
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.pipeline.template import observation_of
from reference import C

PLANES = Planes(frequency=np.array([np.nan]), polarisation=("I",))


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.fixture
def rows_read(monkeypatch):
    """How many rows each read of values has had."""
    counts = []
    chunk = RowGroup.chunk
    monkeypatch.setattr(RowGroup, "chunk", lambda group: counts.append(len(group.places)) or chunk(group))
    return counts


def only_part(path, **choice):
    (opened,) = open_inputs(path, DataChoice(**choice))
    (part,) = opened.parts(10**6)
    return part


def selected(part, threads=1):
    return selection.select_samples(
        part.chunks(), part.rows_of_bands(), PLANES, WSCLEAN, sky=None, allows_single=True, threads=threads
    )


@pytest.mark.parametrize("is_reference", [False, True])
@pytest.mark.parametrize("has_other_field", [False, True])
def test_threads_fill_the_samples_in_the_order_of_the_rows(ms, monkeypatch, is_reference, has_other_field):
    random = np.random.default_rng(0)
    change(ms, "FLAG", lambda flag: random.random(flag.shape) < 0.1)
    change(ms, "WEIGHT", lambda weight: random.uniform(-0.2, 2, weight.shape))
    change(ms, "DATA", lambda data: np.where(random.random(data.shape) < 0.02, np.nan, data))
    change(ms, "FIELD_ID", lambda field: has_other_field * random.integers(2, size=len(field)))
    if is_reference:
        with edit(ms) as whole, whole.selectrows(np.arange(whole.nrows())[::-1]) as backwards:
            ms = ms.with_name("backwards.ms")
            backwards.copy(str(ms)).close()
    monkeypatch.setattr(RowSelection.groups, "__defaults__", (100, 7, None))
    monkeypatch.setattr(selection, "READ_SAMPLES", 100)
    monkeypatch.setattr(selection, "_LOT_SAMPLES", 1)
    readers = set()
    chunk = RowGroup.chunk
    monkeypatch.setattr(RowGroup, "chunk", lambda group: readers.add(threading.get_ident()) or chunk(group))
    found = selected(only_part(ms, field=0), threads=4)

    rows = column(ms, "FIELD_ID") == 0
    data = column(ms, "DATA")[rows][..., ::3].mean(axis=2)
    weight = column(ms, "WEIGHT")[rows][:, None, ::3].min(axis=2)
    is_wanted = ~column(ms, "FLAG")[rows][..., ::3].any(axis=2) & (weight > 0)
    is_used = is_wanted & np.isfinite(data)
    (samples,) = found.batches[0]
    assert readers - {threading.get_ident()}
    assert found.not_finite == (is_wanted & ~is_used).sum() > 0
    np.testing.assert_array_equal(samples.uvw, -column(ms, "UVW")[rows])
    np.testing.assert_array_equal(samples.sampling.antenna2, column(ms, "ANTENNA2")[rows])
    np.testing.assert_array_equal(samples.vis[0], np.where(is_used, data, 0))
    np.testing.assert_array_equal(samples.weight[0], np.where(is_used, weight, 0))


def test_rows_that_have_changed_since_the_survey_are_refused(ms):
    part = only_part(ms)
    change(ms, "FIELD_ID", lambda field: (np.arange(len(field)) == 50).astype(int))
    with pytest.raises(ValueError, match="was it changed while it was being read"):
        selected(part)


def test_a_chunk_can_be_sorted_by_time_before_its_values_are_read(ms, rows_read):
    (chunk,) = only_part(ms).chunks()
    is_second = chunk.time == np.unique(chunk.time)[1]
    second = chunk.rows(is_second)
    np.testing.assert_array_equal(second.uvw, -column(ms, "UVW")[is_second])
    assert not rows_read
    np.testing.assert_array_equal(second.read().data, column(ms, "DATA")[is_second])
    for first in range(3):  # Scattered rows are picked from one reading of the whole.
        np.testing.assert_array_equal(chunk.rows(slice(first, None, 3)).read().data, column(ms, "DATA")[first::3])
    assert rows_read == [45, 180]


@pytest.mark.parametrize("limits", [{}, {"max_uv": 12.0}, {"min_uv": 5.0, "max_uv": 20.0}], ids=str)
@pytest.mark.parametrize("flagged", [0, 10])
def test_the_longest_baseline_is_found_from_few_rows(ms, rows_read, flagged, limits):
    uvw = column(ms, "UVW")[:, None] * FREQUENCY[:, None] / C
    lengths = np.linalg.norm(uvw, axis=2)
    projected = np.linalg.norm(uvw[..., :2], axis=2)
    lengths[(projected < limits.get("min_uv", 0)) | (projected > limits.get("max_uv", np.inf))] = 0
    is_flagged = lengths > np.sort(lengths, axis=None)[-1 - flagged]
    change(ms, "FLAG", lambda flag: flag | is_flagged[..., None])
    observation = observation_of(open_inputs(ms, DataChoice()), ("I",), WSCLEAN, Weighting(**limits))
    assert observation.longest_baseline() == pytest.approx(lengths[~is_flagged].max(), rel=1e-14)
    assert sum(rows_read) <= 4 + flagged


def test_a_stream_is_not_far_ahead_of_its_threads_and_stops_at_an_error():
    made = []

    def work(item):
        if item == 20:
            raise KeyboardInterrupt
        return item

    with Team(3) as team:
        assert sorted(team.stream(work, range(20))) == list(range(20))
        release = threading.Event()
        caller = threading.get_ident()
        stream = team.stream(
            lambda item: item if threading.get_ident() == caller else release.wait(),
            (made.append(item) or item for item in range(20)),
        )
        try:
            assert next(stream) == made[-1] == 4
        finally:
            release.set()
            stream.close()
        with pytest.raises(KeyboardInterrupt):
            list(team.stream(work, range(40)))
