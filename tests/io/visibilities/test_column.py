"""Predict writes in place, on any storage, and no interruption or neighbour makes it lose or mix values."""

import itertools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from casacore.tables import makearrcoldesc, maketabdesc, table, tablecopy

from builders import CENTRE, change, column, edit, fatal_warnings, image, measurement_set
from rascil_hvox import predict_into, read_measurement_set
from rascil_hvox.io.visibilities.measurement_set import column as writing
from rascil_hvox.pipeline import predict

DYSCO = {
    "dataBitCount": 10,
    "weightBitCount": 12,
    "distribution": "TruncatedGaussian",
    "normalization": "AF",
    "distributionTruncation": 2.5,
    "studentTNu": 0.0,
}
STORAGE = {"StandardStMan": {}, "TiledColumnStMan": {}, "DyscoStMan": DYSCO}
OLD = 5 + 5j
NEW = np.array([2, 0, 0, 2])
pytestmark = pytest.mark.filterwarnings("ignore:.*is compressed")


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


def model(flux=2):
    sky = image().assign_attrs(unit="Jy/pixel")
    sky["pixels"].values[0, 0, 16, 16] = flux
    return sky


def share_storage(path, manager):
    """DATA and MODEL_DATA in one manager."""
    data = column(path, "DATA")
    pair = [makearrcoldesc(name, 0j, shape=[4, 4], valuetype="complex", options=5) for name in ("DATA", "MODEL_DATA")]
    with edit(path) as opened:
        opened.removecols("DATA")
        opened.addcols(maketabdesc(pair), {"TYPE": manager, "NAME": "both", "SPEC": STORAGE[manager]})
        for row, cell in enumerate(data):
            opened.putcell("DATA", row, cell)
            opened.putcell("MODEL_DATA", row, np.full_like(cell, OLD))


def others(path):
    with table(str(path), ack=False) as opened:
        return {name: opened.getcol(name) for name in set(opened.colnames()) - {"MODEL_DATA", "FLAG_CATEGORY"}}


def is_near(values, wanted):
    """For each row, to within Dysco's error."""
    return (abs(values - wanted) < 0.2).all(axis=(1, 2))


def second_field(path, centre=CENTRE):
    with edit(path, "FIELD") as fields:
        fields.copyrows(fields)
        fields.putcell("PHASE_DIR", 1, np.array([centre]))
    change(path, "FIELD_ID", lambda ids: np.arange(len(ids)) // 90)


@pytest.mark.parametrize("manager", STORAGE)
def test_a_column_that_shares_its_storage_is_written_alone(ms, manager):
    share_storage(ms, manager)
    before = others(ms)
    predict_into(ms, model())
    np.testing.assert_equal(others(ms), before)
    assert is_near(column(ms, "MODEL_DATA"), NEW).all()
    assert read_measurement_set(ms, data_column="MODEL_DATA")


def signal_after(steps, number, setattr=setattr):
    """Send this process a signal after so many of the calls that change a table."""
    count = itertools.count()

    def counted(method):
        def call(*args, **kwargs):
            method(*args, **kwargs)
            if next(count) == steps:
                os.kill(os.getpid(), number)

        return call

    for name in "putcol", "addcols", "putcolkeyword", "removecolkeyword", "flush":
        setattr(table, name, counted(getattr(table, name)))


def killed_predict(path, steps, **options):
    """Returns whether it was killed before its end."""

    def run():
        predict.CHUNK_SAMPLES = 360
        signal_after(steps, signal.SIGKILL)
        predict_into(path, model(), threads=1, **options)

    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    child.join()
    assert child.exitcode in (0, -signal.SIGKILL)
    return child.exitcode != 0


@pytest.mark.parametrize("manager", [*STORAGE, "new"])
def test_a_kill_at_any_step_harms_no_other_column_and_mixes_no_models(tmp_path, ms, manager):
    predict_into(measurement_set(tmp_path / "other.ms"), model())  # So that no child compiles.
    if manager != "new":
        share_storage(ms, manager)
    before = others(ms)
    refusals = 0
    for steps in itertools.count():
        copy = shutil.copytree(ms, tmp_path / f"{steps}.ms")
        if not killed_predict(copy, steps):
            break
        np.testing.assert_equal(others(copy), before)
        try:
            read_measurement_set(copy, data_column="MODEL_DATA")
        except ValueError as error:
            assert "is incomplete" in str(error) or "has no column" in str(error)
            refusals += "is incomplete" in str(error)
        else:
            assert any(is_near(column(copy, "MODEL_DATA"), whole).all() for whole in (OLD, NEW))
        if manager != "new":
            values = column(copy, "MODEL_DATA")
            assert not (is_near(values, OLD).any() and is_near(values, NEW).any())
        predict_into(copy, model())
        assert is_near(column(copy, "MODEL_DATA"), NEW).all()
        assert read_measurement_set(copy, data_column="MODEL_DATA")
    assert refusals >= 3


@pytest.mark.parametrize("manager", ["StandardStMan", "TiledColumnStMan", "new"])
@pytest.mark.parametrize("steps", range(5))
def test_ctrl_c_during_the_write_puts_the_old_values_back(ms, manager, steps, monkeypatch, request):
    if manager != "new":
        share_storage(ms, manager)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    monkeypatch.setattr(predict, "CHUNK_SAMPLES", 360)
    signal_after(steps, signal.SIGINT, monkeypatch.setattr)
    with pytest.raises(KeyboardInterrupt):
        predict_into(ms, model())
    if manager == "new":
        with table(str(ms), ack=False) as opened:
            assert "MODEL_DATA" not in opened.colnames()
    else:
        assert (column(ms, "MODEL_DATA") == OLD).all()
        assert read_measurement_set(ms, data_column="MODEL_DATA")


def test_a_predict_into_one_field_does_not_vouch_for_another_that_was_killed(ms):
    second_field(ms)
    predict_into(ms, model(1))
    assert killed_predict(ms, steps=2, field=1)
    with pytest.warns(UserWarning, match="still incomplete in field 1"):
        predict_into(ms, model(), field=0)
    with pytest.raises(ValueError, match="incomplete"):
        read_measurement_set(ms, data_column="MODEL_DATA")
    predict_into(ms, model(), field=1)
    assert read_measurement_set(ms, data_column="MODEL_DATA")


def test_a_column_that_takes_no_write_is_not_left_marked(ms, monkeypatch):
    def refuse(*_):
        raise RuntimeError("column is not writable")

    share_storage(ms, "DyscoStMan")
    monkeypatch.setattr(table, "putcol", refuse)
    with pytest.raises(OSError, match="not writable"):
        predict_into(ms, model(), "DATA", overwrite=True)
    assert read_measurement_set(ms)


@pytest.mark.parametrize("readonly", [False, True])
def test_the_callers_own_open_table_sees_the_new_values(ms, readonly):
    with table(str(ms), readonly=readonly, ack=False) as held:
        for flux in 1, 2:
            predict_into(ms, model(flux))
            assert is_near(held.getcol("MODEL_DATA"), NEW * flux / 2).all()
    assert read_measurement_set(ms, data_column="MODEL_DATA")


def test_a_multi_ms_is_written_through_to_its_parts(tmp_path, ms):
    second = tmp_path / "second.ms"
    tablecopy(str(ms), str(second), deep=True)
    with table([str(ms), str(second)], ack=False) as both:
        both.rename(str(tmp_path / "both.ms"))
    for flux in 1, 2:
        predict_into(tmp_path / "both.ms", model(flux))
        for path in ms, second, tmp_path / "both.ms":
            assert is_near(column(path, "MODEL_DATA"), NEW * flux / 2).all()


@pytest.mark.parametrize("is_added_later", [False, True])
def test_a_selection_is_written_through_to_its_rows_alone(tmp_path, ms, is_added_later):
    with edit(ms) as opened, opened.selectrows([1, 2, 7]) as view:
        view.copy(str(tmp_path / "view.ms")).close()
    if is_added_later:
        predict_into(ms, model(1))
    predict_into(tmp_path / "view.ms", model())
    chosen = np.isin(np.arange(180), [1, 2, 7])
    assert is_near(column(tmp_path / "view.ms", "MODEL_DATA"), NEW).all()
    assert is_near(column(ms, "MODEL_DATA")[chosen], NEW).all()
    assert is_near(column(ms, "MODEL_DATA")[~chosen], NEW / 2 if is_added_later else 0).all()


@contextmanager
def neighbour(path, options):
    """Another process with the table open as `t`. Yields a function that has it print an expression."""
    script = f"""
import sys
from casacore.tables import table
t = table({str(path)!r}, ack=False, {options})
for line in sys.stdin:
    print(eval(line), flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def ask(expression):
            process.stdin.write(f"{expression}\n".encode())
            process.stdin.flush()
            return process.stdout.readline().decode().strip()

        yield ask


def test_a_neighbour_sees_the_new_values_and_can_go_on_writing(ms):
    predict_into(ms, model(1))
    look = "(t.lock(), round(float(t.getcell('MODEL_DATA', 0)[0, 0].real)), t.unlock())[1]"
    with neighbour(ms, "readonly=False, lockoptions='user'") as ask:
        assert ask(look) == "1"
        predict_into(ms, model(3))
        assert ask(look) == "3"
        ask("t.lock(), t.putkeyword('ROUND', 2), t.unlock(), t.close()")
    assert is_near(column(ms, "MODEL_DATA"), 1.5 * NEW).all()


def test_a_lock_is_waited_for_briefly_and_before_the_work(ms, monkeypatch):
    monkeypatch.setattr(writing, "PATIENCE", 0.1)
    with neighbour(ms, "lockoptions='permanent'") as ask:
        ask("t.nrows()")
        with pytest.warns(UserWarning, match="waiting up to"), pytest.raises(TimeoutError, match="still locked"):
            predict_into(ms, model(), progress=lambda *_: pytest.fail("the work was begun"))


def test_a_full_disk_is_refused_before_the_work(ms, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match=r"46\.1 kB of disk"):
        predict_into(ms, model(), progress=lambda *_: pytest.fail("the work was begun"))


def test_drafts_of_the_first_release_are_cleared_away(ms):
    with edit(ms) as opened:
        opened.addcols(*writing.tiled_column("HVOX_DRAFT_0A1B2C3D", "complex", (4, 4)))
    predict_into(ms, model())
    assert not any("DRAFT" in name for name in others(ms))


def test_a_field_outside_the_model_draws_a_warning_before_it_is_replaced(ms):
    second_field(ms, centre=(CENTRE[0], CENTRE[1] + 0.4))
    share_storage(ms, "StandardStMan")
    with pytest.raises(UserWarning, match=r"field 1 \(simulated\) lies outside.*field="), fatal_warnings():
        predict_into(ms, model())
    assert (column(ms, "MODEL_DATA") == OLD).all()
    with fatal_warnings():
        predict_into(ms, model(), field=0)


def test_a_virtual_model_draws_a_warning(ms):
    with edit(ms) as opened:
        opened.putkeyword("definedmodel_field_0", "model_0")
    with pytest.warns(UserWarning, match="virtual model for field 0"):
        predict_into(ms, model())


def test_a_cube_in_another_spectral_frame_draws_a_warning(ms):
    cube = image(frequency=[1.0e8, 1.05e8]).assign_attrs(unit="Jy/pixel")
    with pytest.warns(UserWarning, match="LSRK and the data's in TOPOCENT"):
        predict_into(ms, cube.assign_attrs(specsys="LSRK"))
    with fatal_warnings():
        predict_into(ms, cube.assign_attrs(specsys="TOPOCENT"))
        predict_into(ms, model().assign_attrs(specsys="LSRK"))


@pytest.mark.parametrize("steps", range(5))
def test_ctrl_c_lets_the_write_of_a_compressed_column_finish(ms, steps, monkeypatch, request):
    share_storage(ms, "DyscoStMan")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    monkeypatch.setattr(predict, "CHUNK_SAMPLES", 360)
    signal_after(steps, signal.SIGINT, monkeypatch.setattr)
    with pytest.raises(KeyboardInterrupt):
        predict_into(ms, model())
    assert is_near(column(ms, "MODEL_DATA"), NEW).all()
    assert read_measurement_set(ms, data_column="MODEL_DATA")
