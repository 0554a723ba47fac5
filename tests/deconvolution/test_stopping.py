"""CLEAN says why it stopped, and tells divergence from a peak that goes up and down."""

import numpy as np
import pytest

from builders import fatal_warnings
from clean_problem import Problem
from rascil_hvox.deconvolution.stopping import place_of


@pytest.fixture
def said(caplog):
    """The lines of the log that say why CLEAN stopped."""
    caplog.set_level("INFO", "rascil_hvox")
    return lambda: [line for line in caplog.messages if line.startswith("CLEAN stopped")]


@pytest.mark.parametrize(
    ("flux", "noise", "options", "reason"),
    [
        (1, 0.01, {"threshold": 0.1, "auto_threshold": 3}, "at the threshold of 0.1 Jy/beam;"),
        (1, 0.01, {"threshold": 0.001, "auto_threshold": 3}, "at the noise threshold of 3 sigma;"),
        (1, 0.01, {"auto_mask": 5, "auto_threshold": 1}, "of 1 sigma, inside the automatic mask"),
        (1, 0.01, {"auto_mask": 5, "threshold": 0.01}, "of 0.01 Jy/beam, inside the automatic mask"),
        (0, 0.01, {"auto_mask": 6, "auto_threshold": 1}, "no peak reaches the 6 sigma"),
        (1, 0.01, {"niter": 3}, "niter=3 iterations; the residual peaks at 0.7"),
        (1, 0.01, {"niter": 3, "nmajor": 1}, "niter=3 "),
        (1, 0.01, {"nmajor": 2}, "nmajor=2 "),
        (1, 0, {}, "the gridder's error"),
        (1, 0.01, {"auto_mask": 5}, "epsilon= sets, inside the automatic mask"),
        (1, 0, {"mask": False}, "the mask is empty"),
        (-1, 0, {"mask": np.arange(1024) == 700, "no_negative": True}, "no positive peak"),
    ],
)
def test_each_reason_is_given(said, flux, noise, options, reason):
    Problem([[[flux]]], noise=noise).cleaned(**options)
    (line,) = said()
    assert reason in line


def test_a_cube_takes_one_line_for_each_reason(said):
    flux = np.full((40, 2, 1), 0.01)
    flux[[3, 4, 5, 9], 0] = 1
    mask = np.ones((40, 2, 1), bool)
    mask[:, 1] = False
    Problem(flux, names=("I", "V"), baselines=50).cleaned(mask=mask, niter=2, threshold=0.1)
    assert said() == [
        "CLEAN stopped in planes 0-2, 6-8, 10-39 of I at the threshold of 0.1 Jy/beam; "
        "the residual peaks at 0.01 Jy/beam",
        "CLEAN stopped in V because the mask is empty",
        "CLEAN stopped in planes 3-5, 9 of I at the limit of niter=2 iterations; the residual peaks at 0.81 Jy/beam",
    ]


def test_polarisations_that_share_their_planes_are_listed_together():
    every = list(np.ndindex(2, 3))
    assert place_of([(0, 0), (1, 0), (1, 1), (1, 2)], every, ("I", "Q", "U")) == " in I and in plane 1 of Q, U"


def upset(problem, cycle, spike=0.0, misfit=None):
    """In one cycle the residual gains a spike. `misfit` maps the cycle and the true misfit to the one reported."""
    honest = problem.residuals_of

    def residuals_of(model, number):
        residuals = honest(model, number)
        residuals.images[..., 100] += spike * (number == cycle)
        return residuals._replace(misfit=misfit(number, residuals.misfit)) if misfit else residuals

    problem.residuals_of = residuals_of
    return problem


def test_a_peak_that_rises_while_the_misfit_falls_is_not_divergence(said):
    with fatal_warnings():
        cycles = upset(Problem([[[1]]]), cycle=2, spike=0.4).cleaned(nmajor=2)
    assert not cycles.diverged
    assert cycles.model.flux.sum() > 0.95


@pytest.mark.parametrize("is_misfit_known", [True, False])
def test_divergence_goes_back_to_the_best_model_with_one_warning(said, is_misfit_known):
    problem = Problem(np.ones((5, 1, 1)))
    expected = problem.cleaned(nmajor=2)
    if is_misfit_known:
        upset(problem, cycle=3, misfit=lambda cycle, misfit: misfit * (1000 if cycle == 3 else 1))
    else:
        problem.dirty.misfit[:] = 0
        upset(problem, cycle=3, spike=0.1, misfit=lambda cycle, misfit: 0 * misfit)
    with pytest.warns(UserWarning, match="diverged in every plane in major cycle 3") as warned:
        cycles = problem.cleaned()
    assert len(warned) == 1
    assert cycles.diverged
    assert "because it diverged" in said()[-1]
    np.testing.assert_array_equal(cycles.model.flux, expected.model.flux)
    np.testing.assert_array_equal(cycles.residual, expected.residual)


def test_a_misfit_that_rises_under_the_gridders_error_is_not_divergence(said):
    problem = upset(Problem([[[1]]]), cycle=5, misfit=lambda cycle, misfit: misfit * (1000 if cycle == 5 else 1))
    with fatal_warnings():
        assert problem.cleaned(epsilon=1e-2).cycles == 5
    assert "the gridder's error" in said()[0]
