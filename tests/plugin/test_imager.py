"""`rascil-hvox rascil-imager`, on a mock of the application that prints what it was given."""

import json
import textwrap

import pytest

from builders import measurement_set

APPLICATION = """
    import argparse, json
    from rascil_hvox import read_measurement_set
    from rascil_hvox.plugin import routing

    def create_image_from_visibility(vis, **keywords):
        return vis

    def cli_parser():
        parser = argparse.ArgumentParser(fromfile_prefix_chars="@")
        for name in "mode ingest_msname imaging_context imaging_ng_threads clean_facets clean_restore_facets".split():
            parser.add_argument(f"--{name}")
        for name in "ingest_vis_nchan", "imaging_npixel":
            parser.add_argument(f"--{name}", type=int)
        parser.add_argument("--ingest_dd", type=int, nargs="*", default=[0])
        parser.add_argument("--imaging_w_stacking", default=True)
        return parser

    def main():
        args = cli_parser().parse_args()
        (vis,) = read_measurement_set(args.ingest_msname)
        model = create_image_from_visibility(
            vis, npixel=args.imaging_npixel, nchan=1, cellsize=0.005, polarisation_frame="stokesI"
        )
        mesh = {"nside": model.attrs.get("nside"), "pixels": model.sizes.get("pixel")}
        print(json.dumps(vars(args) | routing.rules.defaults | mesh))
"""


@pytest.fixture
def imager(rascil, hvox, tmp_path):
    (tmp_path / "rascil/apps").mkdir()
    (tmp_path / "rascil/apps/rascil_imager.py").write_text(textwrap.dedent(APPLICATION))
    path = measurement_set(tmp_path / "obs.ms")

    def run(arguments, fails=None):
        printed = hvox(f"rascil-imager --ingest_msname {path} {arguments}", fails=fails).out
        return fails or json.loads(printed.splitlines()[-1])

    return run


def test_options_count_in_a_file_and_abbreviated(imager, tmp_path):
    (tmp_path / "args").write_text("--imaging_w_stacking\nFalse\n--epsilon\n1e-4\n")
    given = imager(f"--imaging_npixel 64 @{tmp_path}/args")
    assert (given["do_wstacking"], given["epsilon"], given["imaging_context"]) == (False, 1e-4, "hvox")
    assert imager("--imaging_npixel 64 --imaging_w_st False")["do_wstacking"] is False
    assert "do_wstacking" not in imager("--imaging_npixel 64")


@pytest.mark.parametrize(
    ("arguments", "nside", "degrees"),
    [("--nside 64 --fov 20deg", 64, 20), ("--fov 10deg", 256, 10), ("--nside 128 --imaging_npixel 70", 128, 20.05)],
)
def test_a_disc_takes_the_grids_place(imager, arguments, nside, degrees):
    given = imager(f"{arguments} --clean_facets 4")
    assert (given["nside"], given["clean_facets"], given["ingest_vis_nchan"]) == (nside, "1", 4)
    assert given["pixels"] == pytest.approx(12 * nside**2 * (degrees / 229.2) ** 2, rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--nside 64", "pass --fov"),
        ("--nside 0 --fov 1deg", "nside must be"),
        ("--fov 3", "unit"),
        ("--fov 1deg --ingest_dd 5", "--ingest_dd"),
        ("--fov 1deg --imaging_w_stacking no", "True or False"),
    ],
)
def test_bad_arguments_are_named(imager, arguments, cause):
    imager(arguments, fails=cause)
