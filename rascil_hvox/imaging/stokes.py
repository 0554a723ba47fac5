"""Turns a chunk's correlations into weighted Stokes samples, by a convention, in one compiled pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import kernel
from rascil_hvox.compiled.loops import unsigned
from rascil_hvox.datamodels.chunk import Chunk, Sampling
from rascil_hvox.gridder import read_only

from .conventions import Convention, feed_signs, refuse_not_finite, stokes_matrix

# An unflagged sample is spoilt if part of it is not finite. These codes say which; the lowest is reported first.
_WEIGHT = 1
_DATA = 2
_UVW = 3
_CAUSES = {_WEIGHT: "weights", _DATA: "visibilities", _UVW: "uvw"}


class StokesRecipe(NamedTuple):
    """For one plane: value = first_factor * data[first] + last_factor * data[last]. The two may be one correlation."""

    first: int
    last: int
    first_factor: complex
    last_factor: complex
    own: int  # the correlation whose weight ng gives it
    takes_smaller_weight: bool
    flagged_is_zero: bool
    keeps_negative_weights: bool
    keeps_autocorrelations: bool


@kernel
def _convert(
    data: np.ndarray,
    weight: np.ndarray,
    flag: np.ndarray,
    uvw: np.ndarray,
    is_one_antenna: np.ndarray,
    channels: np.ndarray,
    recipe: StokesRecipe,
    vis_out: np.ndarray,
    weight_out: np.ndarray,
    spoilt: np.ndarray,
) -> bool:
    """Fill `vis_out` and `weight_out` (row, channel) for one plane, and mark `spoilt`. Returns whether any is.

    `weight` may have one channel, which stands for all.
    """
    first = unsigned(recipe.first)
    last = unsigned(recipe.last)
    own = unsigned(recipe.own)
    lender = first if recipe.takes_smaller_weight else own
    second_lender = last if recipe.takes_smaller_weight else own
    weight_step = unsigned(weight.shape[1] > 1)
    any_spoilt = False
    for row in range(len(data)):
        u = uvw[row, 0]
        v = uvw[row, 1]
        w = uvw[row, 2]
        is_placed = math.isfinite(u) & math.isfinite(v) & math.isfinite(w)
        is_autocorrelation = is_one_antenna[row] | ((u == 0) & (v == 0) & (w == 0))
        is_wanted = recipe.keeps_autocorrelations | (not is_autocorrelation)
        for k in range(len(channels)):
            channel = unsigned(channels[k])
            first_flagged = flag[row, channel, first] != 0
            last_flagged = flag[row, channel, last] != 0
            one = data[row, channel, first] + 0j
            other = data[row, channel, last] + 0j
            given = np.float64(weight[row, channel * weight_step, lender])
            second = np.float64(weight[row, channel * weight_step, second_lender])
            value = one * recipe.first_factor + other * recipe.last_factor
            # Nearly every sample is plain: its sum is finite only if all its terms are.
            is_plain = is_wanted & is_placed & (not (first_flagged | last_flagged)) & (given > 0) & (second > 0)
            if is_plain & (own == first or not recipe.flagged_is_zero) & math.isfinite(value.real + value.imag + given):
                vis_out[row, k] = value
                weight_out[row, k] = second if second < given else given
                continue
            given = second if second < given or math.isnan(second) else given
            own_flagged = flag[row, channel, own] != 0
            if recipe.flagged_is_zero:
                is_flagged = own_flagged
                one = 0j if first_flagged else one
                other = 0j if last_flagged else other
                value = one * recipe.first_factor + other * recipe.last_factor
            else:
                # The flag of a correlation that only lends its weight is no reason to drop a sample, unless it is NaN.
                is_flagged = first_flagged | last_flagged | (own_flagged & (not math.isfinite(given)))
            is_weightless = (given == 0) | ((given < 0) & (not recipe.keeps_negative_weights))
            is_sound = math.isfinite(given) & math.isfinite(value.real) & math.isfinite(value.imag) & is_placed
            is_used = is_wanted & (not is_flagged) & (not is_weightless)
            if is_used & (not is_sound):
                any_spoilt = True
                spoilt[row, k] = _WEIGHT if not math.isfinite(given) else _DATA if is_placed else _UVW
            vis_out[row, k] = value if is_used & is_sound else 0j
            weight_out[row, k] = given if is_used & is_sound else 0.0
    return any_spoilt


def recipes_for(planes: Sequence[str], sampling: Sampling, convention: Convention) -> list[StokesRecipe]:
    """They serve all the rows of a band."""
    matrix = stokes_matrix(planes, sampling.band, convention) * feed_signs(planes, sampling, convention)[:, None]
    recipes = []
    for plane, factors in enumerate(matrix):
        first, last = np.flatnonzero(factors)[[0, -1]].tolist()
        takes_own = convention.stokes_weight == "own" and len(planes) == len(factors)
        recipe = StokesRecipe(
            first=first,
            last=last,
            first_factor=complex(factors[first]),
            last_factor=complex(factors[last]) if last != first else 0j,
            own=plane if takes_own else first,
            takes_smaller_weight=convention.stokes_weight == "smaller",
            flagged_is_zero=convention.flagged_correlation == "zero",
            keeps_negative_weights=convention.keeps_negative_weights,
            keeps_autocorrelations=convention.keeps_autocorrelations,
        )
        recipes.append(recipe)
    return recipes


def _for_kernels(array: np.ndarray, known: tuple[type, ...]) -> np.ndarray:
    """The array in one of the `known` dtypes, so that few kernels are compiled. Any other becomes the last."""
    return read_only(array if array.dtype in known else array.astype(known[-1]))


def write_stokes(
    chunk: Chunk, recipes: Sequence[StokesRecipe], channels: np.ndarray, vis: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Fill `vis` and `weight` (polarisation, row, channel) for some channels, with 0 where a sample is dropped.

    Returns how many unflagged samples were dropped for a NaN or an infinity, by the code of the cause.
    """
    data = _for_kernels(chunk.data, (np.complex64, np.complex128))
    is_broadcast = chunk.weight.strides[1] == 0
    given = _for_kernels(chunk.weight[:, :1] if is_broadcast else chunk.weight, (np.float32, np.float64))
    flag = read_only(chunk.flag if chunk.flag.dtype in (bool, np.int64) else chunk.flag != 0)
    uvw = read_only(np.ascontiguousarray(chunk.uvw, float))
    is_one_antenna = chunk.has_one_antenna()
    spoilt = np.zeros(vis.shape[1:], np.uint8)
    any_spoilt = False
    for plane, recipe in enumerate(recipes):
        any_spoilt |= _convert(
            data, given, flag, uvw, is_one_antenna, channels, recipe, vis[plane], weight[plane], spoilt
        )
    return np.bincount(spoilt[spoilt > 0] if any_spoilt else np.zeros(0, int), minlength=len(_CAUSES) + 1)


def count_spoilt(counts: Sequence[np.ndarray], convention: Convention) -> int:
    """The total of what `write_stokes` returned. Some conventions refuse any."""
    by_cause = np.sum(counts, axis=0, dtype=int)
    if by_cause.any() and convention.not_finite == "refuse":
        raise refuse_not_finite(_CAUSES[int(np.flatnonzero(by_cause)[0])])
    return int(by_cause.sum())
