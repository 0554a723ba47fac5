"""The tuned transform in plain NumPy, to be read beside docs/gridder.md.

It has the same steps as the `facet` evaluator. It lacks the planner, strips, threads, and designed kernels.
"""

from typing import NamedTuple

import numpy as np

OVERSAMPLING = 2
SUPPORT = 13  # Cells. At this oversampling, each gains about one digit.


def kernel(distance):
    """The exponential of a semicircle, at a distance in cells."""
    return np.exp(2.3 * SUPPORT * (np.sqrt(np.maximum(1 - (2 * distance / SUPPORT) ** 2, 0)) - 1))


def grid_correction(turns_per_cell):
    """The reciprocal of the kernel's Fourier transform."""
    nodes, weights = np.multiply(np.polynomial.legendre.leggauss(4 * SUPPORT), SUPPORT / 2)
    return 1 / (np.cos(2 * np.pi * turns_per_cell[..., None] * nodes) @ (weights * kernel(nodes)))


def stencil(position):
    """The cells that each sample reaches along one axis, and its taps there. Both are (sample, SUPPORT)."""
    cells = np.ceil(position - SUPPORT / 2).astype(int)[:, None] + np.arange(SUPPORT)
    return cells, kernel(cells - position[:, None])


class Block(NamedTuple):
    grid_shape: tuple  # w planes, y, x
    cells: tuple  # indexes the grid, as (sample, w tap, y tap, x tap)
    taps: np.ndarray  # of that shape, with each sample's phase shift
    pixels: tuple  # indexes the transformed grid, as (w plane, row, column)
    screens: np.ndarray  # of that shape: each w plane's phase, times the grid correction


def plan_block(uvw, l, m, cell):
    """For all the samples, and a rectangle of pixels whose columns are at `l` and whose rows are at `m`."""
    u, v, w = uvw.T
    columns = np.arange(len(l)) - len(l) // 2
    rows = np.arange(len(m))[:, None] - len(m) // 2
    l0 = l[len(l) // 2]
    m0 = m[len(m) // 2]
    # n - 1 = height + slope_l (l - l0) + slope_m (m - m0) + sag, and only the sag needs w planes.
    n0 = np.sqrt(1 - l0**2 - m0**2)
    slope_l = -l0 / n0
    slope_m = -m0 / n0
    untilted = np.sqrt(1 - l**2 - m[:, None] ** 2) - 1 - slope_l * (l - l0) - slope_m * (m[:, None] - m0)
    height = (untilted.max() + untilted.min()) / 2
    sag = untilted - height
    w_step = 1 / (2 * OVERSAMPLING * abs(sag).max())
    size_x = OVERSAMPLING * len(l)
    size_y = OVERSAMPLING * len(m)
    x, x_taps = stencil((u + slope_l * w) * -cell * size_x)  # l falls with the column.
    y, y_taps = stencil((v + slope_m * w) * cell * size_y)
    z, w_taps = stencil(w / w_step)
    w_planes = np.arange(z.min(), z.max() + 1) * w_step
    shift = np.exp(2j * np.pi * (u * l0 + v * m0 + w * height))
    correction = grid_correction(columns / size_x) * grid_correction(rows / size_y) * grid_correction(sag * w_step)
    return Block(
        grid_shape=(len(w_planes), size_y, size_x),
        cells=((z - z.min())[:, :, None, None], y[:, None, :, None] % size_y, x[:, None, None, :] % size_x),
        taps=np.einsum("k,kz,ky,kx->kzyx", shift, w_taps, y_taps, x_taps),
        pixels=(slice(None), rows, columns),
        screens=np.exp(2j * np.pi * w_planes[:, None, None] * sag) * correction,
    )


def blocks(uvw, shape, cell, tiles):
    """A grid that lies above the horizon, as tiles x tiles rectangles: the place of each, and its block."""
    l = -(np.arange(shape[1]) - shape[1] // 2) * cell
    m = (np.arange(shape[0]) - shape[0] // 2) * cell
    for rows in np.array_split(np.arange(shape[0]), tiles):
        for columns in np.array_split(np.arange(shape[1]), tiles):
            yield np.ix_(rows, columns), plan_block(uvw, l[columns], m[rows], cell)


def invert(uvw, vis, shape, cell, tiles):
    image = np.zeros(shape)
    for place, block in blocks(uvw, shape, cell, tiles):
        grid = np.zeros(block.grid_shape, complex)
        np.add.at(grid, block.cells, vis[:, None, None, None] * block.taps)
        transformed = np.fft.ifft2(grid, norm="forward")
        image[place] = (transformed[block.pixels] * block.screens).real.sum(axis=0)
    return image


def predict(uvw, image, cell, tiles):
    """The same steps backwards, conjugated."""
    vis = np.zeros(len(uvw), complex)
    for place, block in blocks(uvw, image.shape, cell, tiles):
        transformed = np.zeros(block.grid_shape, complex)
        transformed[block.pixels] = image[place] * block.screens.conj()
        grid = np.fft.fft2(transformed)
        vis += (grid[block.cells] * block.taps.conj()).sum(axis=(1, 2, 3))
    return vis
