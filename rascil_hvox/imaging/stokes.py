"""Turns a chunk's correlations into weighted Stokes samples, by a convention, in one compiled pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import unsigned
from rascil_hvox.datamodels.chunk import Chunk
from rascil_hvox.gridder import read_only

from .conventions import Convention, feed_signs, refuse_not_finite, stokes_matrix

# An unflagged sample is spoilt if part of it is not finite. These codes say which; the lowest is reported first.
_WEIGHT = 1
_DATA = 2
_UVW = 3
_CAUSES = {_WEIGHT: "weights", _DATA: "visibilities", _UVW: "uvw"}


class _Recipe(NamedTuple):
    """For one plane: value = first_factor * data[first] + last_factor * data[last]. The two may be one correlation."""

    first: int
    last: int
    first_factor: complex
    last_factor: complex
    own: int  # the correlation whose weight ng gives it
    takes_smaller_weight: bool
    flagged_is_zero: bool
    keeps_negative_weights: bool


@kernel
def _convert(
    data: np.ndarray,
    weight: np.ndarray,
    flag: np.ndarray,
    is_wanted: np.ndarray,
    is_placed: np.ndarray,
    channels: np.ndarray,
    recipe: _Recipe,
    vis_out: np.ndarray,
    weight_out: np.ndarray,
    spoilt: np.ndarray,
) -> bool:
    """Fill `vis_out` and `weight_out` (row, channel) for one plane, and mark `spoilt`. Returns whether any is."""
    first = unsigned(recipe.first)
    last = unsigned(recipe.last)
    own = unsigned(recipe.own)
    any_spoilt = False
    for row in range(len(data)):
        for k in range(len(channels)):
            channel = unsigned(channels[k])
            first_flagged = flag[row, channel, first] != 0
            last_flagged = flag[row, channel, last] != 0
            own_flagged = flag[row, channel, own] != 0
            one = data[row, channel, first] + 0j
            other = data[row, channel, last] + 0j
            if recipe.takes_smaller_weight:
                given = np.float64(weight[row, channel, first])
                second = np.float64(weight[row, channel, last])
                given = second if second < given or math.isnan(second) else given
            else:
                given = np.float64(weight[row, channel, own])
            if recipe.flagged_is_zero:
                is_flagged = own_flagged
                one = 0j if first_flagged else one
                other = 0j if last_flagged else other
            else:
                # The flag of a correlation that only lends its weight is no reason to drop a sample, unless it is NaN.
                is_flagged = first_flagged | last_flagged | (own_flagged & (not math.isfinite(given)))
            is_weightless = (given == 0) | ((given < 0) & (not recipe.keeps_negative_weights))
            value = one * recipe.first_factor + other * recipe.last_factor
            is_sound = math.isfinite(given) & math.isfinite(value.real) & math.isfinite(value.imag) & is_placed[row]
            is_used = is_wanted[row] & (not is_flagged) & (not is_weightless)
            if is_used & (not is_sound):
                any_spoilt = True
                spoilt[row, k] = _WEIGHT if not math.isfinite(given) else _DATA if is_placed[row] else _UVW
            vis_out[row, k] = value if is_used & is_sound else 0j
            weight_out[row, k] = given if is_used & is_sound else 0.0
    return any_spoilt


def _recipes(planes: Sequence[str], chunk: Chunk, convention: Convention) -> list[_Recipe]:
    matrix = stokes_matrix(planes, chunk.band, convention) * feed_signs(planes, chunk, convention)[:, None]
    recipes = []
    for plane, factors in enumerate(matrix):
        first, last = np.flatnonzero(factors)[[0, -1]].tolist()
        takes_own = convention.stokes_weight == "own" and len(planes) == len(factors)
        recipe = _Recipe(
            first=first,
            last=last,
            first_factor=complex(factors[first]),
            last_factor=complex(factors[last]) if last != first else 0j,
            own=plane if takes_own else first,
            takes_smaller_weight=convention.stokes_weight == "smaller",
            flagged_is_zero=convention.flagged_correlation == "zero",
            keeps_negative_weights=convention.keeps_negative_weights,
        )
        recipes.append(recipe)
    return recipes


def _for_kernels(array: np.ndarray, known: tuple[type, ...]) -> np.ndarray:
    """The array in one of the `known` dtypes, so that few kernels are compiled. Any other becomes the last."""
    return read_only(array if array.dtype in known else array.astype(known[-1]))


def write_stokes(
    chunk: Chunk,
    planes: Sequence[str],
    convention: Convention,
    channels: np.ndarray,
    vis: np.ndarray,
    weight: np.ndarray,
) -> int:
    """Fill `vis` and `weight` (polarisation, row, channel) for some channels, with 0 where a sample is dropped.

    Returns how many unflagged samples were dropped for a NaN or an infinity.
    """
    data = _for_kernels(chunk.data, (np.complex64, np.complex128))
    given = _for_kernels(chunk.weight, (np.float32, np.float64))
    flag = read_only(chunk.flag if chunk.flag.dtype in (bool, np.int64) else chunk.flag != 0)
    is_wanted = np.ones(len(data), bool) if convention.keeps_autocorrelations else ~chunk.is_autocorrelation()
    is_placed = chunk.is_placed()
    spoilt = np.zeros(vis.shape[1:], np.uint8)
    any_spoilt = False
    for plane, recipe in enumerate(_recipes(planes, chunk, convention)):
        any_spoilt |= _convert(
            data, given, flag, is_wanted, is_placed, channels, recipe, vis[plane], weight[plane], spoilt
        )
    if not any_spoilt:
        return 0
    if convention.not_finite == "refuse":
        raise refuse_not_finite(_CAUSES[spoilt[spoilt > 0].min()])
    return int(np.count_nonzero(spoilt))
