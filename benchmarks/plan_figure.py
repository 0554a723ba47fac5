"""Draws a real plan's chunks and strips, for docs/gridder.md: python plan_figure.py PICTURE.png"""

import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from benchmarking.layouts import Layout
from rascil_hvox import Gridder, SinGrid
from rascil_hvox.gridder.blocks import Block

GRID = SinGrid((1500, 1500), np.radians(25) / 1500)
STRIPS = 24  # Few enough to see. A real facet has hundreds.
STEP = 20  # One sample in so many is drawn.


def draw_sky_chunks(axes: Axes, blocks: list[Block], colour: str) -> None:
    for block in blocks:
        rows, columns = np.unravel_index(block.pixels.indices()[[0, -1]], GRID.shape)
        corner = columns[0], rows[0]
        axes.add_patch(
            Rectangle(corner, int(np.ptp(columns)), int(np.ptp(rows)), fill=False, edgecolor=colour, linewidth=1.5)
        )
    axes.set(xlim=(-20, GRID.shape[1] + 20), ylim=(-20, GRID.shape[0] + 20))


def draw_strips(axes: Axes, uv: np.ndarray, colour: str) -> None:
    limit = 0.5 / GRID.cell
    edges = np.linspace(-limit, limit, STRIPS + 1)
    counts, _ = np.histogram(uv[:, 1], edges)
    for low, high, count in zip(edges, edges[1:], counts, strict=False):
        axes.axhspan(low, high, facecolor="0.9" if count else "white", edgecolor="0.7", linewidth=0.5)
    axes.plot(*uv[::STEP].T, ".", color=colour, markersize=1)
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit), title="a block's grid: only grey strips are made")


def plan_figure() -> Figure:
    gridder = Gridder(Layout(None).baselines(radius=1500, times=20), GRID, epsilon=1e-4, threads=1)
    blocks = gridder._transform.plan.blocks
    shells = sorted({block.samples for block in blocks}, key=lambda samples: abs(samples.uvw).max())
    figure = Figure((3.6 * (len(shells) + 2), 3.9), constrained_layout=True)
    baselines, *skies, strips = figure.subplots(1, len(shells) + 2)
    for number, (shell, sky) in enumerate(zip(shells, skies, strict=True)):
        colour = f"C{number}"
        own = [block for block in blocks if block.samples is shell]
        baselines.plot(*shell.uvw[::STEP, :2].T, ".", color=colour, markersize=1, zorder=-number)
        draw_sky_chunks(sky, own, colour)
        sky.set_title(f"the sky for {shell.size:,} samples: {len(own)} chunks")
    baselines.set_title("samples, in shells of baseline length")
    draw_strips(strips, shells[-1].uvw[:, :2], f"C{len(shells) - 1}")
    for axes in figure.axes:
        axes.set(xticks=[], yticks=[], box_aspect=1)
        axes.title.set_fontsize(11)
    return figure


if __name__ == "__main__":
    plan_figure().savefig(sys.argv[1], dpi=80)
