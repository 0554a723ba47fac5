"""The inner loop of CLEAN: measure what is left at a candidate, and take a share of it.

What has been taken so far is held as visibilities on the sketch's baselines, so the PSF is exact in every direction.
"""

import math
from typing import NamedTuple

import numpy as np

from rascil_hvox.compiled.jit import helper, kernel
from rascil_hvox.compiled.loops import load_pairs, store_pairs
from rascil_hvox.compiled.simd import fma, imag, lanes, load, make_complex, real, store, total, zeros

from .shapes import TILE, PsfSamples, empty_tile, fill_tile, visibility
from .turning import Turning, strength_of

_LEAST_PROGRESS = 1e-3  # A step must lower what is left by this share of the gain, or it is not taken. Arbitrary.


class State(NamedTuple):
    """All that the kernels know of the pursuit of some candidates, in the planes of one group."""

    samples: PsfSamples
    shares: np.ndarray  # (plane,)
    turning: Turning
    sigmas: np.ndarray  # (scale,)
    stops: np.ndarray  # (scale, plane): the end of the samples that see it
    directions: np.ndarray  # (candidate, 3)
    scales: np.ndarray  # (candidate,)
    amplitudes: np.ndarray  # (node, sample), float32: see `Coverage`; empty without primary beams
    nodes: np.ndarray  # (candidate,)
    dirty: np.ndarray  # (candidate, plane): the residual at the start, smoothed by the candidate's shape
    flux: np.ndarray  # (candidate, plane), with that of earlier cycles
    left: np.ndarray  # (candidate,): the mean over planes of what was left of `dirty`, when that was last measured
    rms: np.ndarray  # (candidate,): likewise its rms; 0 if `turning` has no terms
    matched: np.ndarray  # (candidate,): likewise the part of it that has the spectrum of `flux`
    boosts: np.ndarray  # (candidate,): the bias of its scale, times the evenness of the noise
    vis: np.ndarray  # float32 pairs: what has been taken, in units of `unit`
    unit: float  # Jy: the first peak, so that `vis` stays within the range of float32


class Rules(NamedTuple):
    gain: float
    entry: float  # The strength that a candidate needs if it has no flux yet.
    is_positive: bool  # whether flux must stay so
    projection: np.ndarray  # (plane, plane), on to the allowed spectra; (0, 0) if all are


class Work(NamedTuple):
    """The scratch arrays of one thread."""

    vis: np.ndarray  # float32 pairs: of the last candidate measured
    tile: np.ndarray  # see `fill_tile`
    left: np.ndarray  # (plane,), of the last candidate measured
    overlaps: np.ndarray  # (plane,): by how much each Jy taken lowers `left`
    step: np.ndarray  # (plane,): the flux of the next step
    spare: np.ndarray  # (plane,)
    taken: np.ndarray  # (plane,): the flux of all the steps of this visit

    @staticmethod
    def like(state: State) -> "Work":
        left, overlaps, step, spare, taken = np.empty((5, len(state.shares)))
        return Work(
            vis=np.empty_like(state.vis),
            tile=empty_tile(),
            left=left,
            overlaps=overlaps,
            step=step,
            spare=spare,
            taken=taken,
        )


@helper
def _mean(values: np.ndarray, shares: np.ndarray) -> float:
    mean = 0.0
    for plane in range(len(shares)):
        mean += shares[plane] * values[plane]
    return mean


@helper
def _rms(values: np.ndarray, terms: np.ndarray) -> float:
    squares = 0.0
    for term in range(len(terms)):
        squares += _mean(values, terms[term]) ** 2
    return math.sqrt(squares)


@helper
def _matched(state: State, candidate: int, values: np.ndarray) -> float:
    if not len(state.turning.terms):
        return 0.0
    flux = state.flux[candidate]
    product = squares = 0.0
    for plane in range(len(flux)):
        product += state.shares[plane] * flux[plane] * values[plane]
        squares += state.shares[plane] * flux[plane] ** 2
    return product / math.sqrt(squares) if squares else 0.0


@helper
def _strength(state: State, candidate: int) -> float:
    """One of `Pursuit.strengths`."""
    boost = state.boosts[candidate]
    linear = max(abs(state.left[candidate]), abs(state.matched[candidate]))
    return max(linear * boost, strength_of(state.rms[candidate] * boost, state.turning.noise))


@helper
def _measure(state: State, candidate: int, work: Work) -> None:
    """Find what is left at a candidate, after all that has been taken, and fill `work` for a step there."""
    samples = state.samples
    like = zeros(samples.weight, 1)
    scale = state.scales[candidate]
    direction = state.directions[candidate]
    sigma = state.sigmas[scale]
    has_beams = len(state.amplitudes) > 0
    first_amplitude = state.nodes[candidate] * len(samples.weight)
    for plane in range(len(state.shares)):
        explained = overlap = like
        stop = state.stops[scale, plane]
        for first in range(samples.starts[plane], stop, TILE):
            last = min(first + TILE, stop)
            fill_tile(samples, first, last, direction, sigma, work.tile)
            for at in range(first, last, lanes(like)):
                own = visibility(work.tile, at - first, sigma)
                if has_beams:
                    amplitude = load(state.amplitudes, first_amplitude + at, like)
                    own = make_complex(real(own) * amplitude, imag(own) * amplitude)
                taken = load_pairs(state.vis, 2 * at)
                weight = load(samples.weight, at, like)
                store_pairs(work.vis, 2 * at, own)
                explained = fma(fma(real(own), real(taken), imag(own) * imag(taken)), weight, explained)
                overlap = fma(fma(real(own), real(own), imag(own) * imag(own)), weight, overlap)
        work.left[plane] = state.dirty[candidate, plane] - state.unit * total(explained)
        work.overlaps[plane] = total(overlap) if sigma or has_beams else 1.0
    state.left[candidate] = _mean(work.left, state.shares)
    state.rms[candidate] = _rms(work.left, state.turning.terms)
    state.matched[candidate] = _matched(state, candidate, work.left)


@kernel
def measure(state: State, candidates: np.ndarray, work: Work, overlaps: np.ndarray) -> None:
    """Bring what is left up to date, and give each candidate's mean overlap."""
    for k in range(len(candidates)):
        _measure(state, candidates[k], work)
        overlaps[k] = _mean(work.overlaps, state.shares)


@helper
def _project(projection: np.ndarray, values: np.ndarray, spare: np.ndarray) -> None:
    for row in range(len(projection)):
        spare[row] = _mean(values, projection[row])
    for row in range(len(projection)):
        values[row] = spare[row]


@helper
def _keep_positive(flux: np.ndarray, shares: np.ndarray, step: np.ndarray) -> None:
    """If a step would leave a plane negative, flatten the spectrum that it leaves, which keeps that a polynomial."""
    mean = _mean(flux, shares) + _mean(step, shares)
    least = 0.0
    for plane in range(len(step)):
        least = min(least, flux[plane] + step[plane])
    if least < 0:
        for plane in range(len(step)):
            flattened = mean + (flux[plane] + step[plane] - mean) * mean / (mean - least) if mean > 0 else 0.0
            step[plane] = max(flattened, 0.0) - flux[plane]


@helper
def _choose_step(state: State, rules: Rules, flux: np.ndarray, work: Work) -> None:
    """Set `work.step` to the gain's share of the flux that is left.

    The spectrum is projected both before and after it is divided by the overlaps, so that the step lowers the misfit.
    """
    for plane in range(len(flux)):
        work.step[plane] = work.left[plane]
    _project(rules.projection, work.step, work.spare)
    # A plane that hardly sees the shape must not magnify its noise.
    mean_overlap = _mean(work.overlaps, state.shares)
    for plane in range(len(flux)):
        work.step[plane] *= rules.gain / max(work.overlaps[plane], mean_overlap, 1e-30)
    _project(rules.projection, work.step, work.spare)
    if rules.is_positive:
        _keep_positive(flux, state.shares, work.step)


@helper
def _take(state: State, rules: Rules, candidate: int, level: float, limit: int, work: Work) -> int:
    """Step at a measured candidate until it is under the level. Returns the number of steps."""
    flux = state.flux[candidate]
    needed = max(level, rules.entry)
    for plane in range(len(flux)):
        work.taken[plane] = 0
        if flux[plane] != 0:
            needed = level
    steps = 0
    while steps < limit and _strength(state, candidate) > needed:
        _choose_step(state, rules, flux, work)
        for plane in range(len(flux)):
            work.left[plane] -= work.step[plane] * work.overlaps[plane]
        left = _mean(work.left, state.shares)
        rms = _rms(work.left, state.turning.terms)
        before = max(abs(state.left[candidate]), state.rms[candidate])
        if not max(abs(left), rms) < (1 - _LEAST_PROGRESS * rules.gain) * before:
            break
        for plane in range(len(flux)):
            flux[plane] += work.step[plane]
            work.taken[plane] += work.step[plane]
        state.left[candidate] = left
        state.rms[candidate] = rms
        state.matched[candidate] = _matched(state, candidate, work.left)
        needed = level
        steps += 1
    return steps


@kernel
def visit(state: State, rules: Rules, candidates: np.ndarray, level: float, limit: int, work: Work) -> int:
    """Clean each candidate in turn down to a strength, in at most `limit` steps in all. Returns their number."""
    like = zeros(state.vis, 1)
    done = 0
    for candidate in candidates:
        _measure(state, candidate, work)
        steps = _take(state, rules, candidate, level, limit - done, work)
        if steps:
            for plane in range(len(state.shares)):
                taken = work.taken[plane] / state.unit
                stop = state.stops[state.scales[candidate], plane]
                for at in range(2 * state.samples.starts[plane], 2 * stop, lanes(like)):
                    store(state.vis, at, fma(load(work.vis, at, like), taken, load(state.vis, at, like)))
        done += steps
        if done == limit:
            break
    return done
