"""UVFITS and UVH5 files as other programs than pyuvdata write them, or leave them."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

from builders import fatal_warnings
from rascil_hvox.io.visibilities import all_windows
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.io.visibilities.uvh5 import slabs
from rascil_hvox.options.data import DataChoice

ROWS = 60
SOURCES = {"ID. NO.": [1, 2], "SOURCE": ["a", "b"], "RAEPO": [10.0, 50.0], "DECEPO": [5.0, 6.0], "EPOCH": [2000.0] * 2}
ANTENNAS = {"ANNAME": ["a", "b"], "STABXYZ": np.eye(2, 3), "NOSTA": [1, 2], "MNTSTA": [7, 7], "POLTYA": ["X", "X"]}


def chunks(path, samples=10**6, field="all"):
    with fatal_warnings():
        (opened,) = open_inputs(path, DataChoice(field=field))
        return [chunk for part in opened.parts(samples) for chunk in part.chunks()]


def table(kind, columns, **cards):
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), dtype=_dtype(columns)), name=f"AIPS {kind}")
    hdu.header.update(cards)
    return hdu


def _dtype(columns):
    return [(name, np.array(values).dtype, np.shape(values)[1:]) for name, values in columns.items()]


def uvfits(path, *tables, sources=None, centre=(10, 5), **cards):
    parameters = {"UU": 1e-6, "VV": 0, "WW": 0, "DATE": 2460000.5, "BASELINE": 258, "INTTIM": [1, 9]}
    parameters |= {} if sources is None else {"SOURCE": sources}
    values = [np.zeros(2) + each for each in parameters.values()]
    hdu = fits.GroupsHDU(fits.GroupData(np.ones((2, 1, 1, 1, 1, 3)), parnames=list(parameters), pardata=values))
    axes = {"COMPLEX": 1, "STOKES": -5, "FREQ": 1e8, "RA": centre[0], "DEC": centre[1]}
    for number, (kind, value) in enumerate(axes.items(), 2):
        hdu.header.update({f"CTYPE{number}": kind, f"CRVAL{number}": value})
    hdu.header.update(cards)
    fits.HDUList([hdu, *tables]).writeto(path / "a.uvfits", overwrite=True)
    return path / "a.uvfits"


def uvh5(path, nsamples=1.0, flags=False, **storage):
    header = {
        "time_array": np.full(ROWS, 2460000.5),
        "uvw_array": np.ones((ROWS, 3)),
        "ant_1_array": np.zeros(ROWS, int),
        "ant_2_array": np.ones(ROWS, int),
        "antenna_numbers": [0, 1],
        "antenna_names": [b"a", b"b"],
        "freq_array": [1e8, 2e8],
        "channel_width": 1e5,
        "spw_array": [0],
        "polarization_array": [-5],
        "phase_type": b"phased",
    } | dict.fromkeys(["phase_center_ra", "phase_center_dec", "longitude", "latitude", "altitude"], 0.0)
    with h5py.File(path / "a.uvh5", "w") as file:
        for key, value in header.items():
            file[f"Header/{key}"] = value
        for key, value in ("visdata", np.arange(ROWS)[:, None, None] + 0j), ("nsamples", nsamples), ("flags", flags):
            file.create_dataset(f"Data/{key}", data=np.broadcast_to(value, (ROWS, 2, 1)), **storage)
    return path / "a.uvh5"


def test_uvfits_states_a_pointing_in_its_header_or_for_each_source(tmp_path):
    assert chunks(uvfits(tmp_path, OBSRA=11.0, OBSDEC=4.0))[0].pointing == pytest.approx(np.radians([11, 4]))
    assert chunks(uvfits(tmp_path, OBSRA=0.0, OBSDEC=0.0))[0].pointing is None
    listed = table("SU", SOURCES | {"RAOBS": [0.0, 51.0], "DECOBS": [0.0, 7.0]})
    first, second = chunks(uvfits(tmp_path, listed, sources=[1, 2], OBSRA=11.0, OBSDEC=4.0))
    assert first.pointing is None
    assert second.pointing == pytest.approx(np.radians([51, 7]))


def test_aips_weights_mounts_and_default_feeds_are_not_pyuvdatas(tmp_path):
    feeds = {"POLTYB": ["Y", "Y"], "POLAA": [0.0, 0.0], "POLAB": [90.0, 90.0]}
    (chunk,) = chunks(uvfits(tmp_path, table("AN", ANTENNAS | feeds)))
    assert chunk.weight.ravel().tolist() == [1, 1]
    assert chunk.site.x_is_east is None
    assert not chunk.site.stares


def test_a_lost_table_of_sources_is_noticed(tmp_path):
    with pytest.raises(ValueError, match=r"a\.uvfits has rows of several sources, and no table AIPS SU"):
        chunks(uvfits(tmp_path, sources=[1, 2]))
    with pytest.raises(UserWarning, match="RA 0, Dec 0"):
        chunks(uvfits(tmp_path, sources=[1, 1], centre=(0, 0)))
    chunks(uvfits(tmp_path, sources=[1, 1]))
    path = uvfits(tmp_path, table("AN", ANTENNAS))
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(UserWarning, match="cut short or damaged among its tables"):
        chunks(path)


@pytest.mark.parametrize(("name", "cause"), [("FREQOFF", "frequency offset"), ("PMRA", "moves")])
def test_a_source_is_doubted_only_if_it_is_chosen(tmp_path, name, cause):
    path = uvfits(tmp_path, table("SU", SOURCES | {name: [0.0, 1.0]}), sources=[1, 2])
    chunks(path, field="a")
    with pytest.raises(UserWarning, match=rf"'b' of .*a\.uvfits.* {cause}"):
        chunks(path)


def test_tables_that_are_not_applied_draw_a_warning(tmp_path):
    tables = [table("SU", SOURCES), table("CL", {"TIME": [0.0]}), table("AN", ANTENNAS, FREQ=1e8)]
    chunks(uvfits(tmp_path, *tables, sources=[1, 2]))
    for more, cause in (table("SN", {"TIME": [0.0]}), "calibration"), (table("AN", ANTENNAS, FREQ=2e8), "subarrays"):
        with pytest.raises(UserWarning, match=cause):
            chunks(uvfits(tmp_path, *tables, more, sources=[1, 2]))


@pytest.mark.parametrize("storage", [{}, {"chunks": (7, 1, 1)}])
def test_nsamples_are_taken_for_1_only_if_none_is_stated(tmp_path, storage):
    with pytest.warns(UserWarning, match="no nsamples above 0"):
        (opened,) = open_inputs(uvh5(tmp_path, nsamples=0.0, **storage), DataChoice())
    assert (next(opened.parts(10**6)[0].chunks()).weight == 1).all()
    is_last = np.arange(ROWS)[:, None, None] == ROWS - 1
    assert chunks(uvh5(tmp_path, nsamples=1.0 * is_last, **storage))[0].weight.sum() == 2
    chunks(uvh5(tmp_path, nsamples=0.0, flags=True, **storage))


@pytest.mark.parametrize("height", [3, 25])
def test_each_compressed_chunk_is_unpacked_once_over_pages_and_parts(tmp_path, monkeypatch, height):
    unpacked = []
    getitem = h5py.Dataset.__getitem__

    def counting(dataset, rows, **options):
        if dataset.name == "/Data/flags":
            unpacked.extend(np.unique(np.arange(ROWS)[rows] // height).tolist())
        return getitem(dataset, rows, **options)

    path = uvh5(tmp_path, chunks=(height, 1, 1), compression="lzf")
    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    monkeypatch.setattr(all_windows, "READ_SAMPLES", 8)
    assert np.concatenate([chunk.data[:, 0, 0] for chunk in chunks(path, samples=22)]).tolist() == list(range(ROWS))
    assert unpacked == list(range(-(-ROWS // height)))
    monkeypatch.setattr(slabs, "_SLAB_BYTES", 40)
    assert np.concatenate([chunk.data[:, 0, 0] for chunk in chunks(path, samples=22)]).tolist() == list(range(ROWS))


@pytest.mark.parametrize(("card", "damaged"), [(b"NAXIS2 ", b"NAXIS9 "), (b"PZERO1  =    ", b"PZERO1  = 'x'/")])
def test_an_error_names_the_uvfits_file(tmp_path, card, damaged):
    path = uvfits(tmp_path, PZERO1=0)
    content = path.read_bytes()
    start = content.index(card)
    path.write_bytes(content[:start] + damaged + content[start + len(damaged) :])
    with pytest.raises(ValueError, match=r"a\.uvfits"):
        chunks(path)


def test_an_error_names_the_uvh5_file(tmp_path):
    for key, cause in ("uvw_array", "uvw_array"), ("phase_center_ra", "no position"):
        path = uvh5(tmp_path)
        with h5py.File(path, "r+") as file:
            del file["Header"][key]
        with pytest.raises(ValueError, match=rf"a\.uvh5.*{cause}"):
            chunks(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(OSError, match=r"a\.uvh5, which may be cut short"):
        chunks(path)
