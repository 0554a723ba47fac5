"""Cells that are read straight from a table's files are those that casacore reads, or are left to it."""

import gc
import os

import numpy as np
import pytest
from casacore.tables import makearrcoldesc, makescacoldesc, maketabdesc, table

from rascil_hvox.io.visibilities.measurement_set.cells import CellReader
from rascil_hvox.io.visibilities.measurement_set.storage import files, standard
from rascil_hvox.io.visibilities.measurement_set.storage.columns import WantedRows
from rascil_hvox.io.visibilities.measurement_set.storage.tiled import TiledManager

ROWS = 150
TYPES = {"boolean": bool, "int": "i4", "float": "f4", "double": "f8", "complex": "c8", "dcomplex": "c16"}
DIRECT, FIXED, FREE = 5, 4, 0  # casacore's options for an array column
CELL = 7, 3
CHOICES = [np.arange(ROWS), np.arange(13, 91), np.arange(5, ROWS, 3), np.array([77]), np.array([2, 3, 50, ROWS - 1])]


def random_cells(random, kind, shape):
    values = random.normal(size=shape) * 100 + 1j * random.normal(size=shape)
    return values.real > 0 if kind == "boolean" else (values if "complex" in kind else values.real).astype(TYPES[kind])


def described(name, kind, shape=(), options=FREE):
    if not shape:
        return makescacoldesc(name, 0, valuetype=kind)
    return makearrcoldesc(name, 0, len(shape), shape if options else [], options=options, valuetype=kind)


def write(path, columns, manager="StandardStMan", endian="little", rows=ROWS, **spec):
    """`columns` has a type, a shape and options by each name. Values come in runs of three rows."""
    descriptions = maketabdesc([described(name, *column) for name, column in columns.items()])
    info = {"*1": {"TYPE": manager, "NAME": "only", "SPEC": spec, "COLUMNS": list(columns)}}
    random = np.random.default_rng(0)
    with table(str(path), descriptions, nrow=rows, dminfo=info, endian=endian, ack=False) as made:
        for name, (kind, shape, _) in columns.items():
            made.putcol(name, random_cells(random, kind, (rows, *shape)).repeat(3, axis=0)[:rows])
    return str(path)


def direct(path, name, rows=CHOICES[0], shape=CELL):
    return CellReader(path).direct(name, WantedRows(rows), shape)


def assert_as_casacore(path, name, choices=CHOICES):
    """With the check in the run switched off, which would otherwise hide a fault."""
    reader = CellReader(path)
    reader._agrees = lambda *_: True
    with table(path, ack=False, lockoptions="usernoread") as opened:
        for rows in choices:
            with opened.selectrows(rows) as selected:
                expected = selected.getcol(name)
            for channels in [slice(None), slice(2, 5), slice(6, 7)][: 3 if expected.shape[1:-1] >= (7,) else 1]:
                found = reader.direct(name, WantedRows(rows), expected.shape[1:], channels)
                assert found is not None, name
                assert found.dtype == expected.dtype
                np.testing.assert_array_equal(found, expected[:, channels] if expected.ndim == 3 else expected, name)


def every_type(shape, options):
    return {f"{kind}_{len(shape)}_{options}": (kind, shape, options) for kind in TYPES}


@pytest.mark.parametrize("endian", ["little", "big"])
@pytest.mark.parametrize("manager", ["StandardStMan", "IncrementalStMan"])
def test_columns_that_share_buckets(tmp_path, manager, endian):
    columns = every_type((), FREE) | every_type(CELL, DIRECT) | every_type((3,), DIRECT)
    if manager == "StandardStMan":
        columns |= every_type(CELL, FREE) | every_type((3,), FIXED)
    path = write(tmp_path / "t", columns, manager, endian, BUCKETSIZE=9000)
    for name in columns:
        assert_as_casacore(path, name)


@pytest.mark.parametrize("is_cramped", [False, True])
def test_buckets_after_rows_and_columns_have_come_and_gone(tmp_path, monkeypatch, is_cramped):
    if is_cramped:
        monkeypatch.setattr(standard, "_SHARED_BYTES", 0)
        monkeypatch.setattr(files, "_SPAN_BYTES", 500)
        monkeypatch.setattr(files, "_GAP_BYTES", 100)
    columns = {"a": ("int", (), 0), "b": ("double", (), 0), "c": ("boolean", (), 0), "d": ("float", CELL, FREE)}
    path = write(tmp_path / "t", columns, rows=ROWS + 20, BUCKETSIZE=128)  # Its index needs several buckets.
    random = np.random.default_rng(1)
    with table(path, readonly=False, ack=False) as opened:
        opened.removerows([0, 9, *range(40, 60), 100])
        opened.addrows(3)
        opened.removecols("b")
        for name, kind in ("e", "float"), ("f", "dcomplex"):  # One fits the gap, and one gets buckets of its own.
            opened.addcols(described(name, kind))
            opened.putcol(name, random_cells(random, kind, ROWS))
        opened.renamecol("a", "z")
        for row in [*range(ROWS - 3, ROWS), 70, 3]:  # A cell that has changed its shape moves to the end of the file.
            for shape in (1, 1), CELL:
                opened.putcell("d", row, random_cells(random, "float", shape))
    for name in "zcdef":
        assert_as_casacore(path, name)


@pytest.mark.parametrize("endian", ["little", "big"])
@pytest.mark.parametrize("tile", [(3, 7, 16), (3, 7, 5), (3, 2, 11), (2, 7, 8), (1, 3, 1), (2, 4, 1000)], ids=str)
@pytest.mark.parametrize(("manager", "options"), [("TiledShapeStMan", FREE), ("TiledColumnStMan", FIXED)])
def test_tiles(tmp_path, manager, options, tile, endian):
    spec = {"DEFAULTTILESHAPE": np.array(tile, np.int32)}
    for number, kinds in enumerate([["boolean"], ["complex"], ["boolean", "float", "dcomplex"]]):
        path = write(tmp_path / str(number), {kind: (kind, CELL, options) for kind in kinds}, manager, endian, **spec)
        for name in kinds:
            assert_as_casacore(path, name)


@pytest.mark.parametrize("tile", [(3, 32), (2, 7)])
def test_tiles_of_vectors(tmp_path, tile):
    spec = {"DEFAULTTILESHAPE": np.array(tile, np.int32)}
    assert_as_casacore(write(tmp_path / "t", {"a": ("double", (3,), DIRECT)}, "TiledColumnStMan", **spec), "a")


@pytest.mark.parametrize("manager", ["TiledShapeStMan", "StandardStMan"])
@pytest.mark.parametrize("kind", ["boolean", "complex"])
def test_cells_of_several_shapes_or_none_that_were_written_in_any_order(tmp_path, manager, kind):
    path = str(tmp_path / "t")
    random = np.random.default_rng(2)
    info = {"TYPE": manager, "NAME": "only", "SPEC": {"DEFAULTTILESHAPE": np.int32([3, 4, 5])}, "COLUMNS": ["a"]}
    which = np.arange(ROWS) // 4 % 3
    with table(path, maketabdesc(described("a", kind, CELL)), nrow=ROWS, dminfo={"*1": info}, ack=False) as made:
        for row in random.permutation(np.flatnonzero(which < 2)).tolist():
            made.putcell("a", row, random_cells(random, kind, [CELL, CELL[::-1]][which[row]]))
    first, second, empty = (np.flatnonzero(which == number) for number in range(3))
    assert_as_casacore(path, "a", [first, second, first[:4], second[5:20]])
    for rows in second, empty, np.arange(8), np.r_[first[0], second[0], first[-1]], np.r_[0, empty[0], first[-1]]:
        assert direct(path, "a", rows) is None
    assert CellReader(path).is_surely_empty("a", WantedRows(empty))
    assert not CellReader(path).is_surely_empty("a", WantedRows(np.r_[empty[0], first[-1]]))


@pytest.fixture
def tiled(tmp_path):
    return write(
        tmp_path / "t", {"a": ("complex", CELL, FREE)}, "TiledShapeStMan", DEFAULTTILESHAPE=np.int32([3, 7, 8])
    )


def test_what_is_not_understood_is_left_to_casacore(tmp_path, tiled):
    with table(tiled, ack=False) as whole, whole.selectrows(np.arange(ROWS)[::-1]) as backwards:
        backwards.copy(str(tmp_path / "reference")).close()
    with table([tiled], ack=False) as joined:
        joined.rename(str(tmp_path / "joined"))
    twins = {"b": ("complex", CELL, FIXED), "a": ("complex", CELL, FIXED)}
    write(tmp_path / "twins", twins, "TiledColumnStMan", DEFAULTTILESHAPE=np.int32([3, 7, 8]))
    write(tmp_path / "old", twins, "StManAipsIO")
    write(tmp_path / "indirect", twins, "IncrementalStMan")
    for path in (str(tmp_path / name) for name in ("reference", "joined", "twins", "old", "indirect")):
        reader = CellReader(path)
        reader._agrees = lambda *_: True
        assert reader.direct("a", WantedRows(CHOICES[0]), CELL) is None
        with table(path, ack=False, lockoptions="usernoread") as opened:
            for rows in CHOICES:
                np.testing.assert_array_equal(reader.get("a", WantedRows(rows), CELL), opened.getcol("a")[rows])


def test_values_that_this_process_has_not_flushed_are_seen(tiled):
    reader = CellReader(tiled)
    rows = WantedRows(np.arange(8))
    assert reader.direct("a", rows, CELL) is not None
    with table(tiled, readonly=False, ack=False, lockoptions="usernoread") as opened:
        opened.lock()
        opened.putcell("a", 3, np.full(CELL, 5, np.complex64))
        assert (reader.get("a", rows, CELL)[3] == 5).all()


def test_a_file_that_is_cut_short_gives_no_values(tiled):
    reader = CellReader(tiled)
    assert reader.direct("a", WantedRows(CHOICES[0]), CELL) is not None
    os.truncate(f"{tiled}/table.f0_TSM1", 10_000)
    for each in reader, CellReader(tiled):
        assert each.direct("a", WantedRows(CHOICES[0]), CELL) is None
        with pytest.raises(OSError, match="cannot read"):
            each.get("a", WantedRows(CHOICES[0]), CELL)


def test_a_column_that_is_read_otherwise_than_by_casacore_is_given_up(tiled, monkeypatch):
    expected = direct(tiled, "a")
    cells = TiledManager.cells
    monkeypatch.setattr(TiledManager, "cells", lambda *args: cells(*args).conj())
    np.testing.assert_array_equal(CellReader(tiled).get("a", WantedRows(CHOICES[0]), CELL), expected)


def test_nothing_stays_open(tiled):
    gc.collect()
    gc.disable()
    try:
        before = len(os.listdir("/dev/fd"))
        assert direct(tiled, "a") is not None
        assert len(os.listdir("/dev/fd")) <= before
    finally:
        gc.enable()


OBSERVED = ["lofar_3c48", "lofar_bda", "lofar_core", "meerkat", "ovro_lwa", "paper", "vla", "wsrt"]


@pytest.mark.parametrize("name", [*OBSERVED, "rascil/ms/small", "rascil/ms/edited"])
def test_what_telescopes_and_other_programs_wrote(unpack, name):
    path = str(unpack(name))
    wanted = {"TIME", "FIELD_ID", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2", "EXPOSURE", "UVW", "FLAG_ROW", "FLAG", "DATA"}
    wanted |= {"CORRECTED_DATA", "WEIGHT_SPECTRUM"} | (set() if name == "lofar_bda" else {"WEIGHT"})
    with table(path, ack=False) as opened:
        setups = opened.getcol("DATA_DESC_ID")
        present = [each for each in opened.colnames() if each in wanted and opened.iscelldefined(each, 0)]
    choices = [
        np.flatnonzero(setups == setup)[start::step] for setup in set(setups) for start, step in [(0, 1), (1, 5)]
    ]
    for each in present:
        assert_as_casacore(path, each, [rows for rows in choices if len(rows)])
