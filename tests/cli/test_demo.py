import json

import numpy as np
import pytest

from nmfprep.cli.main import main
from nmfprep.evaluation.synthetic import generate_scene
from nmfprep.unmixing.abundances import unmix


def test_the_scene_is_seeded_and_has_pure_and_mixed_pixels_at_40_decibels():
    scene = generate_scene()
    np.testing.assert_array_equal(scene.cube, generate_scene().cube)
    assert not np.array_equal(scene.abundances, generate_scene(1).abundances)
    assert ((scene.abundances > 0.98).sum(axis=(0, 1)) >= 20).all()
    assert (scene.abundances.max(axis=2) < 0.8).mean() > 0.2

    pixels = np.ascontiguousarray(scene.cube.reshape(-1, len(scene.wavelengths))[:, scene.good_bands])
    abundances, _, misfit = unmix(pixels, np.ascontiguousarray(scene.spectra[:, scene.good_bands]))
    assert np.abs(abundances - scene.abundances.reshape(abundances.shape)).mean() < 0.005
    assert 10 * np.log10((pixels**2).sum() / misfit.sum()) == pytest.approx(40, abs=0.5)


def test_the_demo_finds_the_materials_names_its_report_and_runs_again(tmp_path, capfd):
    command = ["demo", "-o", str(tmp_path / "demo.zarr"), "--no-prefect", "--workers", "0"]
    assert main(command) == 0
    printed = capfd.readouterr().out
    assert "mean spectral angle" in printed
    assert printed.splitlines()[-1].split() == ["Report", str(tmp_path / "demo.html")]
    assert "limestone" in (tmp_path / "demo.html").read_text(encoding="utf-8")

    assert main([*command, "--json"]) == 0
    summary = json.loads(capfd.readouterr().out)
    assert all(stage["reused"] for stage in summary["stages"])
    assert {m["name"] for m in summary["reference"]["materials"]} == set(generate_scene().names)
    assert summary["reference"]["mean_angle"] < 0.04
    assert summary["reference"]["abundance_rmse"] < 0.06
    assert (summary["rank"], summary["warnings"], summary["report"]) == (5, [], str(tmp_path / "demo.html"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["demo.html", "demo.zarr"]


def test_an_output_that_is_something_else_is_left_alone(tmp_path, capfd):
    (tmp_path / "notes").write_text("mine")
    for output in ("notes", "notes/demo.zarr"):
        assert main(["demo", "-o", str(tmp_path / output), "--no-prefect"]) == 2
        assert "notes" in capfd.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
