"""Whole runs on finely sampled tracks, whose samples are condensed: against the explicit sum over the file's own."""

import shutil

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import rascil_hvox as hvox
from builders import CENTRE, change, column, edit, image
from rascil_hvox.imaging import condensing, patch_gridder
from rascil_hvox.io.visibilities.measurement_set.create import tiled_column
from rascil_hvox.simulation import generate_array, simulate_measurement_set
from reference import C, error, explicit_dirty, explicit_vis, grid_lmn, healpix_lmn, noise

FREQUENCY = np.linspace(1e8, 1.06e8, 4)
SHAPE, CELL = (64, 64), 0.002
LMN, _ = grid_lmn(SHAPE, CELL)
SOURCES = np.array([3 * 64 + 2, 60 * 64 + 61, 30 * 64 + 20])  # Two are in opposite corners.
CHECKED = np.r_[SOURCES, 0, 63, 63 * 64, 64 * 64 - 1, np.random.default_rng(0).integers(0, 64 * 64, 25)]
SIGMA = 0.0018  # Jy, in each part of a sample of weight 1


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    """45 baselines in two scans, with uneven weights, flags, and noise that follows the weights."""
    path = tmp_path_factory.mktemp("tracks") / "obs.ms"
    hours = np.r_[np.linspace(-2, -1.5, 150), np.linspace(0.5, 1.5, 250)]
    simulate_measurement_set(
        path, generate_array(10, 300), CENTRE, hours, FREQUENCY, LMN[SOURCES], [1, 0.3, 0.1], correlations=["I"]
    )
    random = np.random.default_rng(0)
    weight = random.uniform(0.2, 2, (400 * 45, 4, 1))
    flag = random.random(weight.shape) < 0.2
    flag[45 * 200 : 45 * 240, 1] = True
    with edit(path) as table:
        table.addcols(*tiled_column("WEIGHT_SPECTRUM", "float", weight.shape[1:]))
        table.putcol("WEIGHT_SPECTRUM", weight)
    change(path, "FLAG", lambda _: flag)
    change(path, "DATA", lambda data: np.where(flag, np.nan, data + SIGMA * noise(random, *flag.shape) / weight**0.5))
    return path


@pytest.fixture
def gridded(monkeypatch):
    """How many rows each plan is given."""
    monkeypatch.setattr(condensing, "FEWEST_SAMPLES", 1000)
    counts = []
    init = patch_gridder.PatchGridder.__init__

    def counted(self, bands, *args, **kwargs):
        counts.append(sum(len(band.uvw) for band in bands))
        init(self, bands, *args, **kwargs)

    monkeypatch.setattr(patch_gridder.PatchGridder, "__init__", counted)
    return counts


def shuffled(path, copy):
    with edit(path) as table:
        table.selectrows(np.random.default_rng(0).permutation(table.nrows())).copy(str(copy), deep=True).close()


def thinned(path, copy):
    """As by baseline-dependent averaging, short baselines have fewer rows."""
    step = np.where(np.linalg.norm(column(path, "UVW")[:45], axis=1) < 150, 3, 1)
    rows = np.flatnonzero(np.arange(400)[:, None] % step == 0)
    with edit(path) as table:
        table.selectrows(rows).copy(str(copy), deep=True).close()


def rounded(path, copy):
    shutil.copytree(path, copy)
    change(copy, "UVW", lambda uvw: np.where(np.arange(len(uvw))[:, None] % 45 < 10, uvw.round(3), uvw))


def samples_of(path):
    uvw = (-column(path, "UVW")[:, None] * FREQUENCY[:, None] / C).reshape(-1, 3)
    weight = (column(path, "WEIGHT_SPECTRUM") * ~column(path, "FLAG")).ravel().astype(float)
    return uvw, np.nan_to_num(column(path, "DATA")).ravel().astype(complex), weight


def flat(product):
    return product["pixels"].values.ravel()


@pytest.mark.parametrize("blemish", [shutil.copytree, shuffled, thinned, rounded])
def test_clean_reaches_the_noise_beside_a_source_100_000_times_it(observation, blemish, gridded, tmp_path):
    path = tmp_path / "obs.ms"
    blemish(observation, path)
    template = image(SHAPE, CELL, frequency=[FREQUENCY.mean()])
    mask = np.isin(np.arange(len(LMN)), SOURCES).reshape(SHAPE)
    result = hvox.continuum_imaging(path, template, niter=1000, threshold=2e-5, mask=mask, save_noise=True)
    uvw, vis, weight = samples_of(path)
    assert max(gridded) < 0.5 * len(vis) / 4

    sigma = SIGMA / np.sqrt(weight.sum())
    assert 1 / sigma > 1e5
    left = vis - explicit_vis(uvw, flat(result.model)[SOURCES], LMN[SOURCES])
    for product, values in (result.dirty, vis), (result.psf, 1.0):
        exact = explicit_dirty(uvw, weight * values, LMN[CHECKED]) / weight.sum()
        assert error(flat(product)[CHECKED], exact) < 1e-5
    exact = explicit_dirty(uvw, weight * left, LMN[CHECKED]) / weight.sum()
    assert abs(flat(result.residual)[CHECKED] - exact).max() < 0.1 * sigma
    if blemish is not rounded:  # Whose data no longer match its coordinates.
        assert flat(result.residual).std() < 1.5 * sigma
        assert flat(result.noise)[0] == pytest.approx(sigma, rel=0.03)


@pytest.mark.parametrize(
    "keywords",
    [
        {"robust": 0},
        {"primary_beam": "gaussian:20deg@100MHz", "weighting": "uniform"},
        {"taper": "6deg"},  # The weights of long baselines underflow, here in float32 and next in float64.
        {"taper": "10deg", "epsilon": 1e-7},
    ],
)
def test_weights_noise_and_misfit_are_those_of_the_samples(observation, keywords, gridded, monkeypatch):
    """The disc is off the phase centre, and a beam's patches keep their own."""
    centre = SkyCoord(CENTRE[0] + 0.01, CENTRE[1], unit="rad")
    template = hvox.create_healpix_image(512, centre=centre, fov=0.1, frequency=[FREQUENCY.mean()])

    def run():
        return hvox.continuum_imaging(observation, template, niter=60, nmajor=2, save_noise=True, **keywords)

    condensed = run()
    assert max(gridded) < 0.5 * 400 * 45
    monkeypatch.setattr(condensing, "FEWEST_SAMPLES", 1 << 40)
    whole = run()
    for name in "dirty", "psf", "residual", "model":
        assert error(*(np.nan_to_num(flat(getattr(each, name))) for each in (condensed, whole))) < 1e-4, name
    expected = flat(whole.noise)
    if "taper" in keywords:  # So few baselines are left that the other run may give only an upper limit.
        uvw, _, weight = samples_of(observation)
        fwhm = np.radians(float(keywords["taper"].removesuffix("deg")))
        taper = np.exp(-((np.pi * fwhm) ** 2) / (4 * np.log(2)) * (uvw[:, :2] ** 2).sum(axis=1))
        expected = SIGMA * np.sqrt(weight @ taper**2) / (weight @ taper)
    assert np.nanmedian(flat(condensed.noise) / expected) == pytest.approx(1, abs=0.1)


def test_the_noise_is_right_under_a_source_whose_power_hides_it_in_rounding(observation, gridded, tmp_path):
    path = shutil.copytree(observation, tmp_path / "obs.ms")
    uvw, _, weight = samples_of(path)
    bright = explicit_vis(uvw, np.array([60.0]), LMN[SOURCES[:1]])
    change(path, "DATA", lambda data: data + bright.reshape(data.shape))
    mask = np.isin(np.arange(len(LMN)), SOURCES).reshape(SHAPE)
    template = image(SHAPE, CELL, frequency=[FREQUENCY.mean()])
    result = hvox.continuum_imaging(path, template, niter=1000, threshold=1e-4, mask=mask, save_noise=True)
    assert not result.diverged
    assert flat(result.noise)[0] == pytest.approx(SIGMA / np.sqrt(weight.sum()), rel=0.03)


def test_a_first_pass_can_be_repeated(observation, gridded):
    """As when a worker is lost: some parts are then kept, but only as nodes."""
    interruptions = [KeyboardInterrupt]

    def progress(stage, fraction):
        if fraction > 0.6 and interruptions:
            raise interruptions.pop()

    template = image(SHAPE, CELL, frequency=[FREQUENCY.mean()])
    operator = hvox.MeasurementOperator(observation, template, chunk_samples=36000, progress=progress)
    with pytest.raises(KeyboardInterrupt):
        operator.dirty()
    uvw, vis, weight = samples_of(observation)
    assert error(operator.dirty().ravel()[CHECKED], explicit_dirty(uvw, weight * vis, LMN[CHECKED])) < 1e-5


def test_the_normal_map_and_least_squares_need_no_visibilities(observation, gridded):
    template = hvox.create_healpix_image(
        256, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.12, frequency=[FREQUENCY.mean()]
    )
    lmn = healpix_lmn(template, *CENTRE)
    uvw, vis, weight = samples_of(observation)
    model = np.zeros(len(lmn))
    model[[0, 300, -1]] = 1, -2, 3
    normal = hvox.MeasurementOperator(observation, template).normal(model.reshape(template["pixels"].shape))
    checked = np.r_[0 : len(lmn) : 40, -1]
    exact = explicit_dirty(uvw, weight * explicit_vis(uvw, model[model != 0], lmn[model != 0]), lmn[checked])
    assert error(normal.ravel()[checked], exact) < 1e-5

    grid = image(SHAPE, CELL, frequency=[FREQUENCY.mean()])
    mask = np.isin(np.arange(len(LMN)), SOURCES).reshape(SHAPE)
    with pytest.warns(UserWarning, match="sidelobes"):
        result = hvox.continuum_imaging(observation, grid, solver="least-squares", mask=mask)
    left = vis - explicit_vis(uvw, flat(result.model)[SOURCES], LMN[SOURCES])
    chi_squared = weight @ abs(left) ** 2 / (2 * SIGMA**2 * np.count_nonzero(weight))
    assert result.chi_squared.item() == pytest.approx(chi_squared, rel=0.05)
    assert max(gridded) < 0.5 * 400 * 45
