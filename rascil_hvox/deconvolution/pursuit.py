"""A minor cycle among some candidates: matching pursuit, with the PSF taken afresh for every pair of them.

A level falls from the peak. At each, a sweep visits the candidates that were above it, from the strongest down, and
cleans those that still are. It then measures those that are on the move. Now and then all are measured, since
sidelobes may have raised some.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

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
_SURELY_UNCAPPED = 0.5  # The square of a bias over the matched filter's, in all those directions. Arbitrary.
_SETTLED = 0.25  # Of the sketch's error: what is no further above the floor is not worth cleaning. Arbitrary.
_HOPEFUL = 0.4  # Of the floor: with a greater error than this, another cycle will follow in any case. Arbitrary.
# All candidates are measured after so many sweeps, in which the level about halves, but not before those have taken
# this many times as long as the measuring does. Both are arbitrary.
_STALE_SWEEPS = 6
_SWEEPING_PER_MEASURING = 2
_LEAST_DRIFT = 0.005  # Of the level: a candidate whose strength last changed by less is at rest. Arbitrary.
_DRIFTS_AT_FLOOR = 6  # Measured: 3 and 8 settle about as soon, and 1 loses track of what rises.
_NODES_WATCHED = 16  # With primary beams, the sketch's error is judged at so many nodes. Arbitrary.
# In a sweep the level is multiplied by 1 - gain, within these limits. Arbitrary.
_FASTEST_FALL = 0.8
_SLOWEST_FALL = 0.95
# Beside a bright source, cleaning one pixel raises others. The level then goes back up to this share of the strongest,
# which takes fewer components to reach the floor. Measured: 0.5 gains little, and 0.9 takes longer.
_LEAST_LEVEL = 0.8
_PATIENCE = 6  # That may make the level's fall take so many times as many sweeps. Arbitrary.
_PAIR_SECONDS = 0.6e-9  # For one point on one sample; a Gaussian takes twice as long. Measured.
_SWEEP_SECONDS = 2e-4  # Of a sweep, outside the kernels. An estimate.
_TASK_SECONDS = 1e-3  # Less work than this is not worth saving, or sharing out. Arbitrary.
_TASKS_PER_THREAD = 8  # So that uneven tasks balance. Arbitrary.


class Goal(NamedTuple):
    """Where a minor cycle ends."""

    floor: float
    deepest: float  # It may go this far, so that the sketch's error does not leave the exact residual above the floor.
    rounds: int  # How often all candidates may be measured at the floor. Each time may show more above it.

    def aim(self, error: float) -> float:
        return max(self.floor - error, self.deepest) if error < _HOPEFUL * self.floor else self.floor


class _Watch:
    """The candidates' strengths as they were last measured, and how they have been changing."""

    def __init__(self, strengths: np.ndarray) -> None:
        self.strengths = strengths
        self._drifts = np.zeros(len(strengths))
        self._is_stuck = np.zeros(len(strengths), bool)

    def update(self, strengths: np.ndarray) -> None:
        changes = abs(strengths - self.strengths)
        self._drifts = np.where(changes > 0, changes, self._drifts)
        self._drifts[strengths == 0] = 0  # The rules bar it.
        self.strengths = strengths

    def note_visit(self, visited: np.ndarray, level: float) -> None:
        """One that is still above the level has no step that the rules allow."""
        self._is_stuck[visited] = self.strengths[visited] > level

    def peak(self) -> float:
        """Of those that can be cleaned."""
        return float(self.strengths[~self._is_stuck].max(initial=0))

    def above(self, level: float) -> np.ndarray:
        """From the strongest down."""
        chosen = np.flatnonzero(self.strengths > level)
        return chosen[np.argsort(-self.strengths[chosen], kind="stable")]

    def may_pass(self, level: float, drifts: float) -> np.ndarray:
        """Whether each is above a level, or would be if it rose by so many times its last change.

        The former need measuring too: in a stale order, a source's neighbour would be visited first and take its flux.
        """
        rises = np.where(self._drifts > _LEAST_DRIFT * level, drifts * self._drifts, 0)
        return self.strengths + rises > level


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
        overlaps = np.ones(len(scales))  # the greatest; see `Work`
        for number in np.unique(candidates.scales[sigmas[candidates.scales] > 0]):
            directions = candidates.directions[candidates.scales == number]
            amplitudes = samples.amplitudes(sigmas[number], directions[:: len(directions) // _DIRECTIONS + 1])
            stops[number] = samples.stops(amplitudes.mean(axis=0))
            powers[number] = np.square(amplitudes).mean(axis=0)
            overlaps[number] = np.einsum("ds,s->d", np.square(amplitudes), samples.weight * self._sample_shares).max()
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
        self._apply_biases(np.array([scale.bias for scale in scales]), overlaps)
        self._error_weights = self._weights_of_error(powers)
        self._error_sigmas = _error_sigmas(shares, turning)

    @property
    def flux(self) -> np.ndarray:
        """(candidate, plane), with that of earlier cycles."""
        return self._state.flux

    def _apply_biases(self, biases: np.ndarray, overlaps: np.ndarray) -> None:
        """No bias may exceed the matched filter's, so that noise is no stronger at any scale than at points."""
        state = self._state
        may_exceed = (biases**2 * overlaps > _SURELY_UNCAPPED) | (len(state.amplitudes) > 0)
        doubtful = np.flatnonzero(~self._is_point & may_exceed[state.scales])
        matched = np.full(len(state.scales), np.inf)
        matched[doubtful] = 1 / np.sqrt(np.maximum(self._measure_directly(doubtful), 1e-30))
        state.boosts[:] *= np.minimum(biases[state.scales], matched)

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

    def _measure(self, is_wanted: np.ndarray) -> float:
        """Update what is left at the wanted candidates; and at all the points, if the gridder does that sooner.

        Returns an estimate of the seconds that it took.
        """
        state = self._state
        direct_seconds = self._seconds[is_wanted & self._is_point].sum()
        is_worth_asking = direct_seconds > 4 * _TASK_SECONDS and not len(state.amplitudes)
        seconds = (1 + len(state.turning.terms)) * self._transform.plan.seconds if is_worth_asking else math.inf
        if seconds >= direct_seconds:
            self._measure_directly(np.flatnonzero(is_wanted))
            return self._seconds[is_wanted].sum()
        points = self._is_point
        state.left[points] = self._dirty[points] - self._explained(state.shares)
        if len(state.turning.terms):
            left = self._dirty_terms[:, points] - [self._explained(term) for term in state.turning.terms]
            state.rms[points], state.matched[points] = _rms_and_matched(left, state.flux[points], state.turning)
        return seconds + self._measure(is_wanted & ~points)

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

    def clean(self, rules: Rules, goal: Goal, limit: int) -> int:
        """Clean down to the goal, in at most `limit` steps. Returns the steps taken."""
        work = Work.like(self._state)
        fall = float(np.clip(1 - rules.gain, _FASTEST_FALL, _SLOWEST_FALL))
        watch = _Watch(self.strengths(rules))
        level = ceiling = watch.peak()
        rounds = goal.rounds
        done = 0
        stale = 0  # sweeps since all the candidates were measured
        credit = 0.0  # seconds that may be spent on sweeps before they are measured again
        while done < limit:
            error = self._error_sigmas * self._sketch_error()
            lowest = max(goal.aim(error), error)
            peak = watch.peak()
            is_settled = peak <= lowest + _SETTLED * error
            if is_settled and done and not stale:
                break
            # Under the entry, a higher level would hardly spare a component.
            ceiling = ceiling * fall ** (1 / _PATIENCE) if level > rules.entry else 0.0
            level = max(fall * min(level, peak), min(_LEAST_LEVEL * peak, ceiling), lowest)
            chosen = watch.above(level)
            steps = visit(self._state, rules, chosen, level, limit - done, work)
            done += steps
            if level == lowest and not steps and not stale:
                break
            watch.update(self.strengths(rules))
            watch.note_visit(chosen, level)
            stale += 1
            credit -= self._seconds[chosen].sum() + _SWEEP_SECONDS
            is_due = self._seconds.sum() < _TASK_SECONDS
            if level > lowest:
                is_due |= credit < 0 and stale >= _STALE_SWEEPS
            elif is_due or credit < 0 or is_settled or not steps:
                is_due = True
                rounds -= 1
                if not rounds or lowest == error:
                    break
            if is_due:
                credit = _SWEEPING_PER_MEASURING * self._measure(np.ones(len(self._seconds), bool))
                stale = 0
            else:
                drifts = _DRIFTS_AT_FLOOR if level == lowest else 1
                credit -= self._measure(watch.may_pass(max(fall * level, lowest), drifts))
            watch.update(self.strengths(rules))
        return done
