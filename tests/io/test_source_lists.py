"""Source lists, as other software and people write them."""

import numpy as np
import pytest
from astropy.coordinates import Angle

from builders import column, measurement_set
from rascil_hvox import predict_into
from rascil_hvox.datamodels.sources import ShapeFrame, SourceList
from rascil_hvox.io.source_lists.reading import read_source_list
from rascil_hvox.io.source_lists.writing import source_list_text

HEADER = "Format = Name, Type, Ra, Dec, I, SpectralIndex, ReferenceFrequency='1e8', MajorAxis, MinorAxis, Orientation"
ROW = "a, GAUSSIAN, 01:30:00, -00.30.36.0, 2, [-1, 0.5], , 60, 30, 45"
PLAIN = f"{HEADER}\n{ROW}\n"
PATCHED = "Format = Name, Patch, Ra, Dec, I\n"
POLARISED = "Format = Ra, Dec, I, Q, U, SpectralIndex, ReferenceFrequency, RotationMeasure, ReferenceWavelength\n"
C = 299792458

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "sky.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_source_list(tmp_path / "sky.txt")

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        f"# caf\xe9\n\n{HEADER.upper()}\n\n{ROW} # bright".encode("latin-1"),
        f"# ({HEADER[9:]}) = format\n{ROW.lower()},,\n",
        PLAIN.replace(", ", "; "),
        PLAIN.replace(", , ", ", 1e8, ").replace(",", ""),
        PLAIN + PLAIN.splitlines()[0],
        PLAIN.replace("a, G", "'a, b', G"),
        PLAIN.replace("01:30:00, -00.30.36.0", "22.5deg, -0.51 deg"),
        PLAIN.replace("01:30:00, -00.30.36.0", "1h30m0s, -0d30m36s"),
        PLAIN.replace("01:30:00, -00.30.36.0", "022.30.00, -00:30:36"),
        PLAIN.replace("Name,", "Name, Patch,").replace("\na, ", "\n, p, , 01:00:00, 10.00.00\na, p, "),
        PLAIN.replace("Name,", "Name, Patch,").replace("\na, ", "\n'', p, , 01:00:00, 10.00.00, 2\na, p, "),
        PLAIN.replace(", ", "\t"),
        PLAIN.replace(", ", " | ").replace("-1 | ", "-1, "),
        PLAIN.replace("Name, ", "Name ").replace("\na, ", "\na "),
        PLAIN.replace("a, G", "'knot #2', G"),
        PLAIN.replace("a, G", "knot #2, G"),
        PLAIN.replace("Orientation", "Orientation # in degrees").replace("45", "45\t# it's [bright, too"),
        f"# {HEADER}, V\n{PLAIN}",
        f"# {PLAIN}",
        "\n".join('"' + line.replace(", ", '","').replace('-1","', "-1,") + '"' for line in (HEADER, ROW)),
        f"Format = ({HEADER[9:]})\n{ROW}",
        PLAIN + HEADER.replace(", ", ",").lower(),
        PLAIN.replace("Type", "Type=fixed'GAUSSIAN'").replace("GAUSSIAN, ", ""),
        PLAIN.replace("I,", "I, Q = FIXED'0', dummy, IShapelet,").replace(" 2,", " 2, 7, ,"),
        PLAIN.replace("SpectralIndex", 'SpectralIndex=fixed"[-1, 0.5]"').replace("[-1, 0.5], ,", ","),
        PLAIN.replace("Ra, Dec", "Rah, Ram, Ras, Decd, Decm, Decs").replace(
            "01:30:00, -00.30.36.0", "1, 30, 0, -0, 30, 36"
        ),
        PLAIN.replace("Ra, Dec", "rah : ram : ras, decd").replace("-00.30.36.0", "-0.51"),
        PLAIN.replace("01:30:00, -00.30.36.0", "1h30, -0.30.3.6e1"),
        PLAIN.replace("[-1, 0.5]", "['-1.', +5E-1]"),
    ],
)
def test_every_spelling_gives_the_same_source(read, content):
    sources = read(content)
    found = [sources.ra, sources.dec, sources.major, sources.minor, sources.orientation]
    np.testing.assert_allclose(np.degrees(found).ravel(), [22.5, -0.51, 1 / 60, 1 / 120, 45])
    np.testing.assert_allclose(sources.spectra(np.array([1e8, 1e9]))[:, 0], [[2, 2 * 10**-0.5], *np.zeros((3, 2))])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("01:30:00", "22.5", "line 2: Ra must be like 05:34:31.9 or 83.63deg, and is '22.5'"),
        ("01:30:00", "25:30:00", "line 2: Ra is beyond 24 hours"),
        ("-00.30.36.0", "-00.75.36", "line 2: Dec has more than 60"),
        ("-00.30.36.0", "91.00.00", "line 2: Dec is beyond 90"),
        (" 2,", " nan,", "line 2: I must be finite"),
        (" 2,", " ,", "line 2: I is missing"),
        (" 2,", " 2,5,", "line 2: it has 11 values"),
        ("GAUSSIAN", "SHAPELET", "line 2: Type must be POINT or GAUSSIAN"),
        (", 60, 30, 45", "", "line 2: MajorAxis is missing"),
        (" 60,", " -60,", "line 2: MajorAxis must be from 0"),
        ("='1e8'", "", "line 2: ReferenceFrequency is missing"),
        ("1e8", "150", "line 2: ReferenceFrequency must be a frequency in Hz"),
        ("0.5], , 60, 30, 45", "0.5", "line 2: SpectralIndex must be like"),
        ("SpectralIndex", "SpectralIndx", "line 1: unknown column SpectralIndx; did you mean SpectralIndex"),
        ("Ra,", "Ra, Ram,", "line 1: the columns ra, ram give one coordinate twice"),
        ("SpectralIndex", "SpectralIndex:0", "line 1: the column SpectralIndex:0 is obsolete"),
        ("Orientation", "I", "line 1: the column I is named twice"),
        ("45\n", "45\nFormat = Ra, Dec, I", "line 3: a second format line"),
        ("Format =", "", "no line like 'Format ="),
        (PLAIN, "", "no line like 'Format ="),
    ],
)
def test_what_is_doubtful_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN.replace(old, new))


def test_a_rotation_measure_turns_the_polarisation(read):
    columns = "Format = Ra, Dec, I, V, PolarizedFraction, PolarizationAngle, RotationMeasure"
    spectra = read(f"{columns}\n1deg, 2deg, 4, 0.1, 0.5, 0.2, 3").spectra(np.array([299792458 / 2]))
    np.testing.assert_allclose(spectra.ravel(), [4, 2 * np.cos(24.4), 2 * np.sin(24.4), 0.1])


def test_q_and_u_turn_from_where_they_are_given(read):
    rows = f"0, 0, 4, 0.3, -0.4, [-1], {C / 2}, 3\n0, 0, 4, 0.3, -0.4, [-1], {C / 2}, 3, 1"
    i, q, u, _ = read(POLARISED + rows).spectra(np.array([C / 2, C]))
    np.testing.assert_allclose(i, [[4, 2], [4, 2]])
    turn = np.exp(2j * 3 * (1**2 - 2**2))
    np.testing.assert_allclose(q + 1j * u, (0.3 - 0.4j) * np.array([[1, turn / 2], [2 / turn, 1]]))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0, 0, 4, 0.3, 0.4, , , 3", "ReferenceFrequency is missing"),
        ("0, 0, 0, 0.3, 0.4, , 1e8, 3", "I is 0"),
        ("0, 0, 4, 0.3, 0.4, [-1], 1e8, 3, 0", "ReferenceWavelength must be above 0"),
    ],
)
def test_a_rotation_that_is_not_defined_is_refused(read, row, message):
    with pytest.raises(ValueError, match=f"line 2: .*{message}"):
        read(POLARISED + row)


def test_an_empty_term_keeps_its_place(read):
    assert read(PLAIN.replace("[-1, 0.5]", "[, 0.5]")).terms.tolist() == [[0, 0.5]]


@pytest.mark.parametrize(
    ("content", "message", "flux"),
    [
        (f"{PATCHED}, p, 0, 0, 3\na, , 0, 0, 2", "line 2 .* only declares the patch p", [2, 0, 0, 0]),
        ("a, POINT, 0, 0, 2, 0, 0, 1", "has no format line", [2, 0, 0, 1]),
        ("Format = Ra, Dec, I, Q, PolarizedFraction\n0, 0, 2, 0.3, 0.5", "replaces Q and U", [2, 1, 0, 0]),
        ("Format = Ra, Dec, I-apparent, I\n0, 0, 1, 2", "I-apparent is not known", [2, 0, 0, 0]),
    ],
)
def test_what_is_guessed_or_left_out_draws_a_warning(read, content, message, flux):
    with pytest.warns(UserWarning, match=message):
        sources = read(content)
    np.testing.assert_allclose(sources.spectra(np.array([1e8])).ravel(), flux)


@pytest.mark.parametrize("beam", [None, "airy"])
def test_an_empty_list_predicts_nothing(read, tmp_path, beam):
    read(source_list_text(read(f"{PATCHED}, p, 0, 0")))
    ms = measurement_set(tmp_path / "obs.ms")
    predict_into(ms, tmp_path / "sky.txt", "DATA", overwrite=True, primary_beam=beam)
    assert not column(ms, "DATA").any()


@pytest.mark.parametrize(
    ("name", "ra", "stated", "frame"),
    [
        ("a", "01:30:00", "true", ShapeFrame.SPHERE),
        ("c3", "01:30:00.0000000", "False", ShapeFrame.UV_PLANE),
        ("c3", "01:30:00.0000000", "", ShapeFrame.SPHERE),
        ("c3", "01:30:00.000", "", ShapeFrame.UNSTATED),
        ("s1c3", "01:30:00.000", "", ShapeFrame.IMAGE_PLANE),
    ],
)
def test_the_frame_of_a_gaussian_is_stated_or_known_by_its_writer(read, name, ra, stated, frame):
    sources = read(f"{HEADER}, OrientationIsAbsolute\n{name}, GAUSSIAN, {ra}, 0, 1, , , 60, 60, 0, {stated}")
    assert sources.frame.tolist() == [frame]


def test_a_saved_list_states_the_frame_only_if_it_has_gaussians(read):
    def saved(widths):
        place = np.ones(2)
        sources = SourceList.of_round(
            place, place, widths=np.array(widths), coefficients=np.ones((2, 1)), reference=1e8
        )
        return [line.split(",")[-1].strip() for line in source_list_text(sources).splitlines()]

    assert saved([1e-3, 0]) == ["OrientationIsAbsolute", "true", "true"]
    assert saved([0, 0]) == ["Orientation", "", ""]


def test_what_is_written_is_read_back(read):
    random = np.random.default_rng(0)
    ra = np.r_[random.uniform(0, 2 * np.pi, 50), 2 * np.pi - 1e-14, np.radians(15) - 1e-14]
    dec = np.r_[random.uniform(-1.5, 1.5, 50), -1e-3, -np.pi / 2]
    widths = 1e-3 * random.integers(3, size=52)
    coefficients = random.normal(size=(52, 3))
    text = source_list_text(SourceList.of_round(ra, dec, widths=widths, coefficients=coefficients, reference=1.5e8))
    sources = read(text)
    np.testing.assert_allclose(np.exp(1j * sources.ra), np.exp(1j * ra), atol=1e-11, rtol=0)
    np.testing.assert_allclose([sources.dec, sources.minor], [dec, widths], atol=1e-12, rtol=0)
    np.testing.assert_allclose(sources.spectra(np.array([3e8]))[0, :, 0], coefficients.sum(axis=1))
    assert Angle(text.splitlines()[1].split(",")[2], "hourangle").rad == pytest.approx(ra[0], abs=1e-11)


@pytest.mark.parametrize(
    ("name", "count", "dec", "flux"),
    [
        (
            "3c48.skymodel",
            1,
            "33d09m35s",
            64.768 * 0.4 ** (-0.387 - 0.420 * np.log10(0.4) + 0.181 * np.log10(0.4) ** 2),
        ),
        ("ateam.skymodel", 64, "58d49m42s", 4193 * (60 / 73.7817) ** -0.8),
        ("taua_wsclean.txt", 51, "22d00m52.2s", 57.1008),
    ],
)
def test_real_lists(shared, name, count, dec, flux):
    sources = read_source_list(shared / "survey/lists" / name)
    assert len(sources) == count
    assert sources.dec[0] == pytest.approx(Angle(dec).rad, abs=1e-12)
    assert sources.spectra(np.array([60e6]))[0, 0, 0] == pytest.approx(flux, rel=1e-5)
