"""Finds the storage manager of each column of a plain table, from table.dat."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .aipsio import AipsIO
from .columns import ColumnLayout, ManagerLayout, StorageManager
from .files import expect
from .incremental import IncrementalManager
from .standard import StandardManager
from .tiled import TiledManager

_MANAGERS: dict[str, Callable[[ManagerLayout], StorageManager]] = {
    "StandardStMan": StandardManager,
    "IncrementalStMan": IncrementalManager,
    "TiledColumnStMan": partial(TiledManager, kind="TiledColumnStMan"),
    "TiledShapeStMan": partial(TiledManager, kind="TiledShapeStMan"),
}
_TYPES = {"boolean": "?", "int": "i4", "float": "f4", "double": "f8", "complex": "c8", "dcomplex": "c16"}
_SEPARATE_FILES = -2  # The version of a set of columns that has under 2^31 rows, and is not packed into one file.
_DIRECT = 1  # a bit of a column's options


class _Binding(NamedTuple):
    manager: int
    fixed_shape: tuple[int, ...] | None  # () for a scalar


class StoredColumn(NamedTuple):
    manager: StorageManager
    layout: ColumnLayout


class StoredTable:
    """`table` is casacore's, open. Only its description is used."""

    def __init__(self, table: Any) -> None:
        self._table = table
        self._managers: dict[int, StorageManager] = {}
        stream = AipsIO(Path(table.name(), "table.dat").read_bytes())
        with stream.inside("Table", versions=[2]):
            stream.number()  # of rows, which may be out of date
            self._byte_order = "<" if stream.number() else ">"
            expect(stream.string() == b"PlainTable", "a table that holds its own cells")
            stream.skip_object()  # its description
            expect(stream.number("i") == _SEPARATE_FILES, "a file for each storage manager")
            stream.take(8)  # the numbers of rows, and of managers ever made
            kinds = [(stream.string().decode(), stream.number()) for _ in range(stream.number())]
            self._bindings = {name: self._next_binding(stream, table.isscalarcol(name)) for name in table.colnames()}
            self._headers = {number: (kind, stream.string()) for kind, number in kinds}
        self._reported = {name: manager for manager in table.getdminfo().values() for name in manager["COLUMNS"]}

    @staticmethod
    def _next_binding(stream: AipsIO, is_scalar: bool) -> _Binding:
        expect(stream.number() == 2, "a known version of a column")
        stream.string()  # the name that it first had
        expect(stream.number() == 1, "a known version of a column")
        manager = stream.number()
        if is_scalar:
            return _Binding(manager, fixed_shape=())
        return _Binding(manager, fixed_shape=stream.shape() if stream.flag() else None)

    def _dtype(self, name: str) -> np.dtype | None:
        code = _TYPES.get(self._table.coldatatype(name))
        return None if code is None else np.dtype(self._byte_order + code)

    def column(self, name: str) -> StoredColumn:
        number, fixed_shape = self._bindings[name]
        kind, header = self._headers[number]
        names = [other for other, binding in self._bindings.items() if binding.manager == number]
        reported = self._reported[name]
        expect(kind in _MANAGERS, "a known storage manager")
        expect((reported["SEQNR"], set(reported["COLUMNS"])) == (number, set(names)), "the columns that casacore has")
        if number not in self._managers:
            layout = ManagerLayout(
                path=os.path.join(self._table.name(), f"table.f{number}"),
                nrows=self._table.nrows(),
                byte_order=self._byte_order,
                dtypes=[self._dtype(other) for other in names],
                header=header,
                spec=reported["SPEC"],
            )
            self._managers[number] = _MANAGERS[kind](layout)
        dtype = self._dtype(name)
        expect(dtype is not None, "a known type")
        assert dtype is not None
        is_direct = fixed_shape == () or self._table.getcoldesc(name)["option"] & _DIRECT
        place = names.index(name)
        return StoredColumn(self._managers[number], ColumnLayout(place, dtype, fixed_shape if is_direct else None))
