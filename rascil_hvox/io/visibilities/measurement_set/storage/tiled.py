"""TiledColumnStMan and TiledShapeStMan: the cells of one shape make a hypercube, which is cut into tiles.

The tiles, and the values in each, are in the order of a NumPy array whose first axis is the row. A tile is whole, even
where it juts out of the hypercube. One that serves several columns holds them in turn, the widest type first.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .aipsio import AipsIO
from .columns import ColumnLayout, ManagerLayout, Shape, StorageManager, WantedRows
from .files import ManagerFile, bits_of, bytes_for, expect


class _Hypercube(NamedTuple):
    shape: Shape  # () for the one that stands for cells without a value
    tile: Shape
    file: ManagerFile | None
    offset: int


class _Tiles(NamedTuple):
    """Those of one column that hold some channels. A cell is taken to have two axes."""

    file: ManagerFile
    dtype: np.dtype
    starts: np.ndarray  # (along channels, along correlations), of the tiles of the first rows
    step: int  # bytes, to the tiles of the next rows
    shape: Shape  # of one
    skipped: int  # channels before the first that is wanted
    cell: Shape  # as it is wanted

    def stacks(self, firsts: np.ndarray, height: int) -> np.ndarray:
        """(row, channel, correlation), of `height` rows from each of `firsts`. A stack must lie within one tile."""
        rows, channels, correlations = self.shape
        layer, row = np.divmod(firsts, rows)
        starts = (self.step * layer[:, None] + self.starts.ravel()).ravel()
        skipped = np.repeat(row * (channels * correlations), self.starts.size)
        values = self.file.values(starts, skipped, self.dtype, height * channels * correlations)
        by_tile = values.reshape(len(firsts), *self.starts.shape, height, channels, correlations)
        joined = by_tile.transpose(0, 3, 1, 4, 2, 5).reshape(len(firsts) * height, len(self.starts) * channels, -1)
        return joined[:, self.skipped : self.skipped + self.cell[0], : self.cell[1]]

    def run(self, start: int, stop: int) -> np.ndarray:
        """The same for rows that follow each other: those in whole tiles, and those before and after."""
        rows = self.shape[0]
        whole_start = min(start + -start % rows, stop)
        whole_stop = max(stop - stop % rows, whole_start)
        pieces = [
            self.stacks(np.arange(low, high, rows), min(high - low, rows))
            for low, high in itertools.pairwise([start, whole_start, whole_stop, stop])
            if low < high
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class TiledManager(StorageManager):
    def __init__(self, layout: ManagerLayout, kind: str) -> None:
        self._layout = layout
        self._known_tiles: dict[tuple, _Tiles] = {}
        file = ManagerFile(layout.path)
        header = AipsIO(file.read(0, file.size).tobytes())
        with header.inside(kind, versions=[1]):
            if kind == "TiledColumnStMan":
                header.shape()  # of a tile
                self._cubes = self._read_cubes(header)
                last_rows = last_places = np.array([layout.nrows - 1])
                cubes = np.array([0])
            else:
                self._cubes = self._read_cubes(header)
                header.shape()  # of a new hypercube's tiles
                used = header.number()
                last_rows, cubes, last_places = (header.block()[:used] for _ in range(3))
        expect((np.diff(last_rows) > 0).all(), "a map of rising rows")
        # Of each run of rows that follow each other in a hypercube. Rows beyond the map have no value.
        self._last_rows = last_rows
        self._cube_of_run = np.append(cubes, 0)
        self._shift_of_run = np.append(last_places - last_rows, 0)

    def _read_cubes(self, header: AipsIO) -> list[_Hypercube]:
        with header.inside("TiledStMan", versions=[1, 2]) as version:
            if version >= 2:
                header.flag()  # the byte order
            header.number()  # the manager's
            expect(header.number() == self._layout.nrows, "as many rows as the table has")
            header.take(4 * header.number())  # the columns' types
            header.string()
            header.take(8)  # the size of the cache, and the number of axes
            files = {}
            for number in range(header.number()):
                if header.flag():
                    is_short = header.number() == 1
                    expect(header.number() == number, "files in order")
                    if header.number("I" if is_short else "Q"):
                        files[number] = ManagerFile(f"{self._layout.path}_TSM{number}")
            return [self._read_cube(header, files) for _ in range(header.number())]

    @staticmethod
    def _read_cube(header: AipsIO, files: dict[int, ManagerFile]) -> _Hypercube:
        is_short = header.number() == 1
        header.skip_object()  # its coordinates
        header.take(5)  # whether it can grow, and the number of axes
        shape = header.shape()
        tile = header.shape()
        file = files.get(header.number("i"))
        return _Hypercube(shape, tile, file, offset=header.number("I" if is_short else "Q"))

    def _runs(self, rows: WantedRows) -> np.ndarray:
        """The run of each row, or just one if they share it."""
        ends = self._last_rows.searchsorted(rows.numbers[[0, -1]])
        return ends[:1] if ends[0] == ends[1] else self._last_rows.searchsorted(rows.numbers)

    def _share_of_tile(self, column: ColumnLayout, cube: _Hypercube) -> tuple[int, int]:
        """Where a column starts in a tile, and the bytes of the whole tile."""
        dtypes = [dtype for dtype in self._layout.dtypes if dtype is not None]
        sizes = [(bits_of(dtype), bytes_for(math.prod(cube.tile), dtype)) for dtype in dtypes]
        own = bits_of(column.dtype)
        expect(sum(bits == own for bits, _ in sizes) == 1, "columns whose order in a tile follows from their types")
        tile_bytes = sum(size for _, size in sizes)
        reported = self._layout.spec["HYPERCUBES"].values()
        known = {(tuple(each["TileShape"][::-1].tolist()), each["BucketSize"]) for each in reported}
        expect(len(dtypes) == len(self._layout.dtypes) and (cube.tile, tile_bytes) in known, "casacore's size of tile")
        return sum(size for bits, size in sizes if bits > own), tile_bytes

    def _tiles(self, column: ColumnLayout, cube: _Hypercube, channels: slice) -> _Tiles:
        expect(cube.file and len(cube.shape) in (2, 3), "a hypercube of vectors or matrices")
        assert cube.file
        offset, tile_bytes = self._share_of_tile(column, cube)
        cell = (1, *cube.shape[1:])[-2:]
        tile_cell = (1, *cube.tile[1:])[-2:]
        grid = [-(-length // step) for length, step in zip(cell, tile_cell, strict=True)]
        starts = cube.offset + offset + tile_bytes * np.arange(math.prod(grid)).reshape(grid)
        # Tiles of whole cells that hold nothing else join without a seam, and are read as one.
        is_seamless = starts.size == 1 and 8 * tile_bytes == math.prod(cube.tile) * bits_of(column.dtype)
        first, stop, _ = (channels if len(cube.shape) == 3 else slice(None)).indices(cell[0])
        return _Tiles(
            file=cube.file,
            dtype=column.dtype,
            starts=starts[first // tile_cell[0] : -(-stop // tile_cell[0])],
            step=tile_bytes * starts.size,
            shape=(cube.shape[0] if is_seamless else cube.tile[0], *tile_cell),
            skipped=first % tile_cell[0],
            cell=(stop - first, cell[1]),
        )

    def cells(self, column: ColumnLayout, rows: WantedRows, shape: Shape, channels: slice) -> np.ndarray:
        runs = self._runs(rows)
        numbers = self._cube_of_run[runs]
        cube = self._cubes[numbers[0]]
        expect((numbers == numbers[0]).all() and cube.shape[1:] == shape, "one hypercube of that shape")
        key = column.place, int(numbers[0]), channels.start, channels.stop
        if key not in self._known_tiles:
            self._known_tiles[key] = self._tiles(column, cube, channels)
        tiles = self._known_tiles[key]
        places = rows.numbers + self._shift_of_run[runs]
        is_run = rows.is_unbroken if len(runs) == 1 else (np.diff(places) == 1).all()
        lowest, highest = (int(places[0]), int(places[-1])) if is_run else (places.min(), places.max())
        expect(lowest >= 0 and highest < cube.shape[0], "rows within their hypercube")
        values = tiles.run(lowest, highest + 1) if is_run else tiles.stacks(places, height=1)
        return values if len(shape) == 2 else values[:, 0]

    def is_empty(self, column: ColumnLayout, rows: WantedRows) -> bool:
        numbers = self._cube_of_run[self._runs(rows)]
        return not (numbers.any() or self._cubes[0].shape)
