"""Joined planes clean a polarised source whose sign turns across the band."""

import numpy as np
import pytest
from scipy.stats import norm

from clean_problem import Problem
from rascil_hvox.deconvolution import pursuit
from rascil_hvox.deconvolution.spectra import polynomial_projection, rms_terms
from rascil_hvox.deconvolution.turning import RmsNoise, strength_of

TURNING = np.cos(np.arange(8) * np.pi * 3 / 4)  # Its mean is 0.
DEEP = {"join_channels": True, "auto_mask": 5, "auto_threshold": 1}


def spectrum_at(cycles, pixel=700):
    return cycles.model.flux[:, 0, cycles.model.pixels == pixel].sum(axis=1)


@pytest.mark.parametrize(("name", "options"), [("Q", {}), ("V", {"local_rms": True}), ("RL", {"no_negative": True})])
def test_a_spectrum_whose_mean_is_zero_comes_back(name, options):
    cycles = Problem(TURNING[:, None, None], noise=0.01, names=(name,)).cleaned(**DEEP | options)
    np.testing.assert_allclose(spectrum_at(cycles), TURNING, atol=0.04)
    assert cycles.model.pixels.tolist() == [700]


@pytest.mark.parametrize("options", [DEEP, {"join_channels": True, "auto_threshold": 4}])
def test_a_turning_source_is_cleaned_to_the_noise_of_the_whole_band(options):
    spectrum = np.tile(TURNING, 8)
    cycles = Problem(spectrum[:, None, None], noise=0.008, names=("Q",)).cleaned(**options)
    left = cycles.residual[:, 0, 700] @ spectrum / np.linalg.norm(spectrum)  # Its noise is that of one plane.
    assert abs(left) < 1.2 * options["auto_threshold"] * 0.008


def test_stokes_i_is_still_sought_in_the_mean_alone():
    assert not Problem(TURNING[:, None, None], noise=0.01).cleaned(**DEEP).iterations


def test_a_steady_source_too_faint_for_the_rms_is_found_in_the_mean():
    problem = Problem(np.full((64, 1, 1), 0.007), noise=0.008, names=("Q",))  # 7 sigma in the mean
    assert spectrum_at(problem.cleaned(**DEEP)).mean() == pytest.approx(0.007, rel=0.4)


@pytest.mark.parametrize("noise", [np.ones(32), np.r_[np.ones(31), 5], np.geomspace(1, 10, 32)])
def test_noise_alone_yields_no_component_however_uneven(noise):
    problem = Problem(np.zeros((32, 1, 1)), noise=noise, names=("Q",))
    assert not problem.cleaned(join_channels=True, auto_threshold=4.5).iterations


@pytest.mark.parametrize("terms", [None, 3])
@pytest.mark.parametrize("sigmas", [np.ones(2), np.ones(30), np.r_[np.ones(29), 4]])
def test_noise_passes_a_level_more_rarely_than_in_the_mean_but_by_under_a_sigma(sigmas, terms):
    shares = np.full(len(sigmas), 1 / len(sigmas))
    projection = polynomial_projection(np.arange(1.0, 1 + len(sigmas)), shares, terms or len(sigmas))
    noise = RmsNoise.of(sigmas, shares, rms_terms(shares, projection if terms else np.zeros((0, 0))))
    spectra = sigmas * np.random.default_rng(0).normal(size=(100_000, len(sigmas)))
    strengths = strength_of(np.sqrt((spectra @ projection.T) ** 2 @ shares), noise)
    for level in 1, 2, 3:
        assert level < norm.isf(np.mean(strengths > level * (spectra @ shares).std()) / 2) < level + 1


def test_a_polynomial_that_passes_through_zero_comes_back():
    line = np.linspace(-1, 1, 8)
    cycles = Problem(line[:, None, None], names=("U",)).cleaned(join_channels=True, fit_spectral_pol=2, threshold=1e-4)
    np.testing.assert_allclose(spectrum_at(cycles), line, atol=1e-3)


def test_the_gridder_measures_the_rms_as_the_direct_sums_do(monkeypatch):
    problem = Problem(np.c_[TURNING, np.roll(TURNING, 1) / 2][:, None], pixels=(700, 703), names=("Q",))
    direct = problem.cleaned(join_channels=True, nmajor=1)
    monkeypatch.setattr(pursuit, "_PAIR_SECONDS", 1.0)
    monkeypatch.setattr(pursuit, "_STALE_SWEEPS", 1)
    monkeypatch.setattr(pursuit, "_SWEEPING_PER_MEASURING", 0)
    gridded = problem.cleaned(join_channels=True, nmajor=1)
    np.testing.assert_allclose(gridded.residual, direct.residual, atol=1e-3)
    assert abs(gridded.residual).max() < 0.3
