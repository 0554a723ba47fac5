"""CLEAN on any mesh: with points or several scales, in each plane by itself or in joined ones."""

import math
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.pyramid import Pyramid
from rascil_hvox.gridder import LEAST_MEMORY, Options, Team
from rascil_hvox.options.clean import CleanOptions

from .candidates import Search
from .coverage import Illumination
from .interface import Found, Group, Limits, Psf
from .noise import LocalRms, Noise, RobustSigma
from .pursuit import Goal, Pursuit
from .restoring import fit_joined_beam
from .scales import Scale, by_significance, choose_scales
from .shapes import PsfSamples
from .sketch import SKETCH_SIZE
from .spectra import polynomial_projection, rms_terms
from .steps import Rules
from .stopping import Stop
from .turning import RmsNoise, Turning, rms_image

_DEEPEST = 1e-3  # Of the peak: the deepest that one minor cycle goes, since it works in float32. Arbitrary.
# A minor cycle cleans to the first share of the threshold, or the next exact residual would often be just above; and
# as far as the second, where the sketch's error calls for it. Both are arbitrary.
_OVERSHOOT = 0.97
_MOST_OVERSHOOT = 0.9
# A cycle goes on to the threshold if that lies within this many times its usual depth, in decibels. Arbitrary.
_STRETCH = 1.25
# The automatic mask is closed once the peak is within this factor of its level, or else noise would keep entering it.
# Once it is closed, a peak within this factor of the threshold is not worth a major cycle. Arbitrary.
_MASK_SLACK = 1.1
# See `Goal.rounds`. Both are arbitrary.
_FINAL_ROUNDS = 20  # where the floor is the threshold
_INTERIM_ROUNDS = 2  # where another major cycle will follow anyway
_SHALLOWEST = 0.5  # Of the peak: a cycle goes this deep even if it has no room for all the candidates. Arbitrary.
# The memory of a candidate, counted from its arrays.
_CANDIDATE_BYTES = 200
_CANDIDATE_BYTES_PER_PLANE = 32
_CANDIDATE_BYTES_PER_TERM = 32
_MOST_SUMMED = 1 << 15  # Candidates of a scale at which each is measured by a direct sum. Arbitrary.
_FEWEST_BASELINES = 4096  # In each joined plane. Otherwise the planes share twice SKETCH_SIZE. Arbitrary.
# The polarisations that `no_negative` applies to. The sign of any other may turn across the band.
_POSITIVE = ("I", "XX", "YY", "RR", "LL")
_IN_AUTO_MASK = {
    Stop.THRESHOLD: Stop.MASKED_THRESHOLD,
    Stop.NOISE: Stop.MASKED_NOISE,
    Stop.GRIDDER_ERROR: Stop.MASKED_GRIDDER_ERROR,
}


class _Images(NamedTuple):
    residual: np.ndarray  # (frequency, polarisation, size)
    noise: np.ndarray  # likewise: where the noise is measured
    mask: np.ndarray  # of one group


class _Levels(NamedTuple):
    """Strengths, in Jy/beam."""

    threshold: float
    entry: float  # what a new component needs to enter the automatic mask; 0 without one
    stop: Stop  # what sets the threshold

    @staticmethod
    def of(options: CleanOptions, limits: Limits, noise: Noise) -> "_Levels":
        thresholds = {
            Stop.GRIDDER_ERROR: limits.faintest,
            Stop.THRESHOLD: options.threshold,
            Stop.NOISE: options.auto_threshold * noise.sigma,
        }
        stop = max(thresholds, key=thresholds.__getitem__)
        return _Levels(threshold=thresholds[stop], entry=options.auto_mask * noise.sigma, stop=stop)

    def why_done(self, rules: Rules, has_components: bool) -> Stop:
        """Why a group stops when no candidate that the rules allow is above the threshold."""
        if self.entry > self.threshold:
            return _IN_AUTO_MASK[self.stop] if has_components else Stop.EMPTY_AUTO_MASK
        return Stop.NO_POSITIVE_PEAK if rules.is_positive and self.stop is Stop.GRIDDER_ERROR else self.stop

    def floor(self, peak: float, mgain: float) -> float:
        """Where a minor cycle that starts at this peak stops."""
        is_last = peak * max((1 - mgain) ** _STRETCH, _DEEPEST) < self.threshold
        return _OVERSHOOT * self.threshold if is_last else peak * max(1 - mgain, _DEEPEST)

    def goal(self, floor: float) -> Goal:
        if floor < self.threshold:
            return Goal(floor, deepest=_MOST_OVERSHOOT * self.threshold, rounds=_FINAL_ROUNDS)
        return Goal(floor, deepest=floor, rounds=_INTERIM_ROUNDS)


class Clean:
    """The minor cycle. `polarisation` names the planes; `gridding` gives the threads and the memory."""

    def __init__(self, psf: Psf, polarisation: tuple[str, ...], options: CleanOptions, gridding: Options) -> None:
        self._psf = psf
        self._polarisation = polarisation
        self.options = options
        self._threads, self._nbytes = gridding.resources()
        self._gridding = replace(gridding, max_memory=max(self._nbytes // 2, LEAST_MEMORY))
        self.groups = Group.all_of(psf, joined=options.join_channels)
        beam = self._beam() if options.multiscale or options.local_rms else 0.0
        self.sigma = RobustSigma(psf.sky)
        self._noise = LocalRms(psf.sky, beam, self._threads) if options.local_rms else self.sigma
        self._pyramid = Pyramid(psf.sky)
        with Team(self._threads) as team:
            self._scales = choose_scales(psf, options, beam, self._pyramid, team)

    @property
    def widths(self) -> list[float]:
        """Of its scales."""
        return [scale.width for scale in self._scales]

    def _beam(self) -> float:
        """The least FWHM at the centre, in the group of the highest frequency."""
        group = max(self.groups, key=lambda group: self._psf.frequency[group.channels[0]])
        return math.radians(fit_joined_beam(self._psf, group).at_centre()["bmin"])

    def deconvolve(
        self,
        residual: np.ndarray,
        mask: np.ndarray,
        limits: Limits,
        model: Components,
        noise_images: Mapping[Group, np.ndarray] = MappingProxyType({}),
    ) -> Found:
        """One minor cycle. It may stop above the limits, where only an exact residual can tell what is real.

        `residual` (Jy/beam) and `mask` (True where components may lie) are (frequency, polarisation, size), and are
        not changed. `model` is what earlier cycles found. A group's noise is measured in the residual, unless it has a
        cube among the `noise_images`.
        """
        parts = [Components.none((residual.shape[0], residual.shape[1]))]
        iterations = {}
        stops = {}
        with Team(self._threads) as team:
            for group, limit in limits.iterations.items():
                images = _Images(residual, noise=noise_images.get(group, residual), mask=group.mask(mask))
                outcome = self._clean(group, images, limits, model, team) if limit else Stop.NITER
                if isinstance(outcome, Stop):
                    stops[group] = outcome
                else:
                    found, iterations[group] = outcome
                    parts.append(found)
        return Found(components=Components.merged(parts), iterations=iterations, stops=stops)

    def may_turn(self, group: Group) -> bool:
        """Whether the sky's sign may differ between the group's planes."""
        return len(group.channels) > 1 and self._polarisation[group.pol] not in _POSITIVE

    def projection(self, group: Group) -> np.ndarray:
        """See `Rules`."""
        terms = self.options.fit_spectral_pol
        if terms is None or terms >= len(group.channels):
            return np.zeros((0, 0))
        return polynomial_projection(self._psf.frequency[group.channels], group.shares, int(terms))

    def _terms(self, group: Group) -> np.ndarray:
        """See `Turning`."""
        if not self.may_turn(group) or self.options.fit_spectral_pol == 1:
            return np.zeros((0, len(group.channels)))
        return rms_terms(group.shares, self.projection(group))

    def _turning(self, group: Group, residual: np.ndarray, noise: Noise) -> Turning:
        terms = self._terms(group)
        if not len(terms):
            return Turning(terms)
        return Turning(terms, RmsNoise.of(self.sigma.of_planes(group, residual, noise.evenness), group.shares, terms))

    def combined(self, group: Group, residual: np.ndarray) -> np.ndarray:
        """The group's planes as one image, in which all that CLEAN may take shows: their mean, or else their rms."""
        terms = self._terms(group)
        return rms_image(terms, group, residual) if len(terms) else group.mean(residual)

    def _rules(self, group: Group, entry: float) -> Rules:
        projection = self.projection(group)
        is_positive = bool(self.options.no_negative) and self._polarisation[group.pol] in _POSITIVE
        return Rules(gain=float(self.options.gain), entry=float(entry), is_positive=is_positive, projection=projection)

    def _samples(self, group: Group) -> PsfSamples:
        size = int(np.clip(2 * SKETCH_SIZE // len(group.channels), _FEWEST_BASELINES, SKETCH_SIZE))
        return PsfSamples.of([self._psf.sketches[channel, group.pol].estimate(size) for channel in group.channels])

    def _seen(self, directions: np.ndarray, samples: PsfSamples, group: Group) -> Illumination:
        if self._psf.coverage is None:
            return Illumination.evenly(len(directions))
        weight = samples.weight * samples.spread(group.shares)
        return self._psf.coverage.seen(directions, samples.tags, weight, group.pol)

    def _scales_for(self, images: _Images) -> list[Scale]:
        """A sky that fills the image has most of its flux on scales that few baselines see, and that look faint."""
        is_filled = images.noise is not images.residual
        return (
            by_significance(self._scales) if is_filled and "scale_bias" not in self.options.changed() else self._scales
        )

    def _most_candidates(self, group: Group) -> list[int]:
        """For each scale. Together they take up to half of the memory."""
        candidate_bytes = _CANDIDATE_BYTES + _CANDIDATE_BYTES_PER_PLANE * len(group.channels)
        candidate_bytes += _CANDIDATE_BYTES_PER_TERM * len(self._terms(group))
        fitting = self._nbytes // 2 // candidate_bytes // len(self._scales)
        return [min(fitting, _MOST_SUMMED) if scale.sigma or self._psf.coverage else fitting for scale in self._scales]

    def _clean(
        self, group: Group, images: _Images, limits: Limits, model: Components, team: Team
    ) -> tuple[Components, int] | Stop:
        """One minor cycle of one group. Returns the new components and the iterations, or why it took none."""
        residual, noise_cube, mask = images
        mean = group.mean(residual)
        options = self.options
        is_noise_needed = options.auto_threshold or options.auto_mask or options.local_rms
        noise = Noise(sigma=0.0)
        if is_noise_needed:
            noise = self._noise(mean if noise_cube is residual else group.mean(noise_cube))
        levels = _Levels.of(options, limits, noise)
        rules = self._rules(group, levels.entry)
        search = Search(self._pyramid, group, residual, noise.evenness, team)
        turning = self._turning(group, noise_cube, noise)
        scales = self._scales_for(images)
        search.look(mean, turning, scales, mask, rules.is_positive)
        if search.is_mask_empty:
            return Stop.EMPTY_MASK
        # Earlier components stay candidates where they have rights of their own: to lose flux, to be in the mask, or
        # to be matched by their spectra.
        is_model_needed = rules.is_positive or rules.entry > 0 or len(turning.terms) > 0
        known = model.take(np.flatnonzero(model.flux[group.channels, group.pol].any(axis=0) & is_model_needed))
        floor = max(levels.floor(search.peak(), options.mgain), levels.entry)
        candidates, left_out = search.candidates(floor, self._most_candidates(group), known)
        done = levels.why_done(rules, has_components=len(known) > 0)
        if not len(candidates.pixels):
            return done

        samples = self._samples(group)
        seen = self._seen(candidates.directions, samples, group)
        pursuit = Pursuit(candidates, scales, samples, group.shares, turning, self._gridding, team, seen)
        if len(known) and pursuit.strengths(rules).max() < _MASK_SLACK * levels.entry:
            rules = rules._replace(entry=math.inf)  # The automatic mask is closed.
        peak = pursuit.strengths(rules).max()
        if not peak > levels.threshold * (_MASK_SLACK if rules.entry == math.inf else 1):
            return done
        floor = max(levels.floor(peak, options.mgain), min(left_out, _SHALLOWEST * peak))
        steps = pursuit.clean(rules, levels.goal(floor), limit=limits.iterations[group])
        if not steps:
            return Stop.NO_PROGRESS

        taken = pursuit.flux - candidates.flux
        changed = np.flatnonzero(taken.any(axis=1))
        flux = np.zeros((*residual.shape[:2], len(changed)))
        flux[group.channels, group.pol] = taken[changed].T
        widths = np.array(self.widths)[candidates.scales[changed]]
        return Components(pixels=candidates.pixels[changed], widths=widths, flux=flux), steps
