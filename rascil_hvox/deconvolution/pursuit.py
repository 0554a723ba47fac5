"""A minor cycle among some candidates: matching pursuit, with the PSF taken afresh for every pair of them.

A level falls from the peak. At each, a sweep measures the candidates that were near it, visits those above it from the
strongest down, and cleans those that still are. Now and then all are measured, since sidelobes may have raised some.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rascil_hvox.gridder import Options, Points, Team, Transform, UvwBand, even_ranges

from .candidates import Candidates
from .coverage import Illumination
from .scales import Scale
from .shapes import PsfSamples
from .steps import Rules, State, Work, measure, visit
from .turning import RmsNoise, Turning, strength_of

_SWEEP_EPSILON = 1e-4  # A tenth of the deepest that a minor cycle goes.
_ERROR_SIGMAS = 4  # Under this many of the sketch's own error, only a major cycle can tell what is real.
_DIRECTIONS = 24  # Of a scale's candidates, that stand for all in what the baselines see of it. Arbitrary.
_STALEST = 6  # The most sweeps before all candidates are measured again. The level about halves in so many.
_WATCHED = 0.85  # After a sweep, candidates above this share of the next level are measured again. Arbitrary.
_NODES_WATCHED = 16  # With primary beams, the sketch's error is judged at so many nodes. Arbitrary.
# In a sweep the level is multiplied by 1 - gain, within these limits. Arbitrary.
_FASTEST_FALL = 0.8
_SLOWEST_FALL = 0.95
_PAIR_SECONDS = 0.6e-9  # For one point on one sample; a Gaussian takes twice as long. Measured.
_TASK_SECONDS = 1e-3  # Less work than this is not worth saving, or sharing out. Arbitrary.
_TASKS_PER_THREAD = 8  # So that uneven tasks balance. Arbitrary.


def _error_sigmas(shares: np.ndarray, turning: Turning) -> float:
    """How strong the sketch's error may look, in sigmas of the planes' mean. It adds to an rms as noise does."""
    if not len(turning.terms):
        return _ERROR_SIGMAS
    return RmsNoise.of(1 / np.sqrt(shares), shares, turning.terms).rms_at(_ERROR_SIGMAS)


def _rms_and_matched(left: np.ndarray, flux: np.ndarray, turning: Turning) -> tuple[np.ndarray, np.ndarray]:
    """See `State`. `left` is (term, candidate), and `flux` is (candidate, plane)."""
    spectra = np.einsum("cp,tp->tc", flux, turning.terms)
    norms = np.linalg.norm(spectra, axis=0)
    return np.linalg.norm(left, axis=0), np.einsum("tc,tc->c", left, spectra) / np.where(norms > 0, norms, 1)


class Pursuit:
    def __init__(
        self,
        candidates: Candidates,
        scales: list[Scale],
        samples: PsfSamples,
        shares: np.ndarray,
        turning: Turning,
        gridding: Options,
        team: Team,
        seen: Illumination,
    ) -> None:
        self._gridding = gridding
        self._team = team
        self._sample_shares = samples.spread(shares)
        sigmas = np.array([scale.sigma for scale in scales])
        # For each scale: where the samples that see it end in each plane, and its mean |V|^2 on each sample.
        stops = np.tile(samples.starts[1:], (len(scales), 1))
        powers = np.ones((len(scales), len(samples.weight)))
        for number in np.unique(candidates.scales[sigmas[candidates.scales] > 0]):
            directions = candidates.directions[candidates.scales == number]
            amplitudes = samples.amplitudes(sigmas[number], directions[:: len(directions) // _DIRECTIONS + 1])
            stops[number] = samples.stops(amplitudes.mean(axis=0))
            powers[number] = np.square(amplitudes).mean(axis=0)
        left = np.einsum("cp,p->c", candidates.dirty, shares)
        self._dirty_terms = np.einsum("cp,tp->tc", candidates.dirty, turning.terms)
        rms, matched = _rms_and_matched(self._dirty_terms, candidates.flux, turning)
        self._state = State(
            samples=samples,
            shares=shares,
            turning=turning,
            sigmas=sigmas,
            stops=stops,
            directions=candidates.directions,
            scales=candidates.scales,
            amplitudes=seen.amplitudes,
            nodes=seen.nodes,
            dirty=candidates.dirty,
            flux=candidates.flux.copy(),
            left=left.copy(),
            rms=rms,
            matched=matched,
            boosts=candidates.evenness.copy(),
            vis=np.zeros(2 * len(samples.weight), np.float32),
            unit=float(max(abs(left).max(), rms.max())) or 1.0,
        )
        self._dirty = left
        self._is_point = sigmas[candidates.scales] == 0
        seconds = _PAIR_SECONDS * (stops - samples.starts[:-1]).sum(axis=1) * np.where(sigmas > 0, 2, 1)
        self._seconds = seconds[candidates.scales]
        self._apply_biases(np.array([scale.bias for scale in scales]))
        self._error_weights = self._weights_of_error(powers)
        self._error_sigmas = _error_sigmas(shares, turning)

    @property
    def flux(self) -> np.ndarray:
        """(candidate, plane), with that of earlier cycles."""
        return self._state.flux

    def _apply_biases(self, biases: np.ndarray) -> None:
        """No bias may exceed the matched filter's, so that noise is no stronger at any scale than at points."""
        gaussians = np.flatnonzero(~self._is_point)
        matched = 1 / np.sqrt(np.maximum(self._measure_directly(gaussians), 1e-30))
        self._state.boosts[gaussians] *= np.minimum(biases[self._state.scales[gaussians]], matched)

    def _weights_of_error(self, powers: np.ndarray) -> np.ndarray:
        """(scale, sample): from the power of what has been taken to the variance of a typical strength."""
        state = self._state
        used = np.unique(state.scales)
        boosts = np.array([np.median(state.boosts[state.scales == number]) for number in used])
        weights = boosts[:, None] ** 2 * powers[used] * state.samples.variance * self._sample_shares**2 / 2
        if not len(state.amplitudes):
            return weights
        # With primary beams the error is greatest near the strongest sources.
        nodes = list(dict.fromkeys(state.nodes[np.argsort(-np.maximum(abs(state.left), state.rms))].tolist()))[
            :_NODES_WATCHED
        ]
        return (weights[:, None] * np.square(state.amplitudes[nodes])).reshape(-1, weights.shape[1])

    def _measure_directly(self, chosen: np.ndarray) -> np.ndarray:
        """Update what is left at these candidates, by direct sums. Returns their overlaps; see `Work`."""
        overlaps = np.empty(len(chosen))

        def measure_some(part: range) -> None:
            some = slice(part.start, part.stop)
            measure(self._state, chosen[some], Work.like(self._state), overlaps[some])

        tasks = min(_TASKS_PER_THREAD * self._team.threads, int(self._seconds[chosen].sum() / _TASK_SECONDS))
        self._team.map(measure_some, even_ranges(len(chosen), tasks))
        return overlaps

    @cached_property
    def _transform(self) -> Transform:
        """From the samples to all the points."""
        options = replace(self._gridding, epsilon=_SWEEP_EPSILON, linear=True)
        bands = [UvwBand.plain(self._state.samples.uvw.T.copy())]
        return Transform(bands, Points(self._state.directions[self._is_point]), options)

    def _explained(self, factors: np.ndarray) -> np.ndarray:
        """What has been taken, as it shows at all the points in a sum of the planes with these factors."""
        state = self._state
        weighted = state.vis.view(np.complex64) * (state.samples.weight * state.samples.spread(factors))
        (explained,) = self._transform.invert([weighted[None, :, None]])
        return state.unit * explained

    def _measure(self, is_wanted: np.ndarray) -> None:
        """Update what is left at the wanted candidates; and at all the points, if the gridder does that sooner."""
        state = self._state
        direct_seconds = self._seconds[is_wanted & self._is_point].sum()
        is_worth_asking = direct_seconds > 4 * _TASK_SECONDS and not len(state.amplitudes)
        if is_worth_asking and (1 + len(state.turning.terms)) * self._transform.plan.seconds < direct_seconds:
            state.left[self._is_point] = self._dirty[self._is_point] - self._explained(state.shares)
            if len(state.turning.terms):
                points = self._is_point
                left = self._dirty_terms[:, points] - [self._explained(term) for term in state.turning.terms]
                state.rms[points], state.matched[points] = _rms_and_matched(left, state.flux[points], state.turning)
            is_wanted = is_wanted & ~self._is_point
        self._measure_directly(np.flatnonzero(is_wanted))

    def _sketch_error(self) -> float:
        """The rms error of a strength, at the scale where it is greatest."""
        power = np.square(abs(self._state.vis.view(np.complex64)), dtype=float)
        return self._state.unit * math.sqrt(np.einsum("ks,s->k", self._error_weights, power).max())

    def strengths(self, rules: Rules) -> np.ndarray:
        """Each candidate's strength, as last measured; 0 for one that the rules bar."""
        state = self._state
        strengths = abs(state.left) * state.boosts
        if len(state.turning.terms):
            strengths = np.maximum(strengths, abs(state.matched) * state.boosts)
            strengths = np.maximum(strengths, strength_of(state.rms * state.boosts, state.turning.noise))
        is_barred = (strengths <= rules.entry) | (rules.is_positive & (state.left < 0))
        strengths[is_barred & ~state.flux.any(axis=1)] = 0
        return strengths

    def clean(self, rules: Rules, floor: float, limit: int, final_sweeps: int) -> int:
        """Clean down to `floor`, in at most `limit` steps and `final_sweeps` sweeps there. Returns the steps taken."""
        work = Work.like(self._state)
        fall = float(np.clip(1 - rules.gain, _FASTEST_FALL, _SLOWEST_FALL))
        strengths = self.strengths(rules)
        level = strengths.max()
        done = 0
        stale = 0  # sweeps since all the candidates were measured
        while done < limit and final_sweeps:
            lowest = max(floor, self._error_sigmas * self._sketch_error())
            level = max(fall * min(level, strengths.max()), lowest)
            chosen = np.flatnonzero(strengths > level)
            chosen = chosen[np.argsort(-strengths[chosen], kind="stable")]
            steps = visit(self._state, rules, chosen, level, limit - done, work)
            done += steps
            if level == lowest:
                final_sweeps -= 1
                is_down_to_error = lowest > floor
                is_settled = not steps and not stale
                if is_down_to_error or is_settled or not final_sweeps:
                    break
            stale += 1
            if stale >= _STALEST or level == lowest or self._seconds.sum() < _TASK_SECONDS:
                self._measure(np.ones(len(strengths), bool))
                stale = 0
            else:
                self._measure(self.strengths(rules) > _WATCHED * fall * level)
            strengths = self.strengths(rules)
        return done
