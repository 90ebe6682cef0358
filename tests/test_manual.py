"""The manual's commands work as they are printed, and its links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nmfprep
from nmfprep.core.angles import match
from tests.orchestration.support import PATIENCE, addresses, marked_environment, survivors

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PINES = "indian_pines/Indian_pines_corrected.npy"


def blocks(page, heading=None):
    text = (ROOT / page).read_text()
    if heading:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"^```(sh|python)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def follow(steps, folder, capsys, **variables):
    """Run the steps in one session. A comment after a ``print`` is what it prints. Returns Python's names."""
    names, path = {}, f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = marked_environment(folder) | {"PATH": path} | variables
    for language, code in steps:
        if language == "sh":
            ended = subprocess.run(
                ["bash", "-ec", code], cwd=folder, env=environment, capture_output=True, text=True
            )
            assert ended.returncode == 0, code + ended.stdout + ended.stderr
        else:
            exec(code, names)
            printed = capsys.readouterr().out
            assert all(
                said in printed
                for said in re.findall(r"^print\(.*\)  # (.*?)(?:, which .*)?$", code, re.MULTILINE)
            )
    return names


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def pines(data, folder):
    """Every third line and sample of the scene, which the same commands finish sooner."""
    np.save(folder / "pines.npy", np.load(data / PINES)[::3, ::3])
    return folder / "pines.npy"


def test_an_airborne_scene(pines, folder, capsys):
    # The tests need no network, so pip gets a local wheel that has the cube where tensorly's has it.
    with zipfile.ZipFile(folder / "tensorly-0.9.0-py3-none-any.whl", "w") as wheel:
        wheel.write(pines, "tensorly/datasets/data/Indian_pines_corrected.npy")
        about = "tensorly-0.9.0.dist-info"
        wheel.writestr(f"{about}/METADATA", "Metadata-Version: 2.1\nName: tensorly\nVersion: 0.9.0\n")
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{about}/RECORD", "")
    pines.unlink()
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(folder)}
    follow(blocks("docs/tutorials.md", "An airborne scene"), folder, capsys, **offline)
    assert all((folder / name).stat().st_size for name in ("pines.html", "pines.png", "pines/abundances.tif"))
    assert nmfprep.open_result("pines.zarr").abundances.shape == (49, 49, 4)


def test_a_raman_map(folder, capsys):
    names = follow(blocks("docs/tutorials.md", "A Raman map from Python"), folder, capsys)
    assert match(names["result"].endmembers.values, names["pure"])[2].max() < 0.03
    assert (folder / "map.png").exists() and (folder / "map.html").exists()


def test_many_scenes(pines, folder, capsys):
    follow(blocks("docs/tutorials.md", "Many scenes"), folder, capsys)
    assert all((folder / "site" / name).stat().st_size for name in ("index.html", "materials.csv"))
    west, east = nmfprep.open_result("site/west.npy.zarr"), nmfprep.open_result("east.zarr")
    assert east.abundances.shape == (49, 16, 4)
    np.testing.assert_allclose(east.endmembers, west.endmembers)


def test_a_scheduled_cluster(pines, folder, capsys):
    start, *steps = blocks("docs/tutorials.md", "A scheduled cluster")
    assert start == ("sh", "make stack\n")  # It is started here on a free port, and in this folder.
    line = [
        sys.executable,
        "-m",
        "deploy.stack",
        "--home",
        folder / ".stack",
        "--port",
        "0",
        "--workers",
        "1",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(line, cwd=ROOT, env=marked_environment(folder), **pipes) as stack:
        try:
            url = addresses(stack)["PREFECT_API_URL"]
            follow(
                [(kind, code.replace("http://127.0.0.1:4200/api", url)) for kind, code in steps],
                folder,
                capsys,
            )
            stack.send_signal(signal.SIGINT)
            stack.communicate(timeout=PATIENCE)
        finally:
            for process in survivors(folder):
                process.kill()
    assert nmfprep.open_result(".stack/outbox/pines.npy.zarr").abundances.shape[:2] == (49, 49)


def test_from_a_library_to_areas(data, folder, capsys):
    for file in (data / "hysu").iterdir():
        (folder / file.name).symlink_to(file)
    follow(blocks("docs/libraries.md", "From a library to areas"), folder, capsys)
    for area in nmfprep.open_result("hysu.zarr").area.values[:5]:
        assert f"{area:.1f} m²" in (ROOT / "docs/libraries.md").read_text()


@pytest.mark.parametrize("page", ["docs/reference.md", "docs/theory.md", "docs/paper.md"])
def test_the_python_examples(page, folder, capsys):
    assert follow([step for step in blocks(page) if step[0] == "python"], folder, capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings], (
                anchor
            )


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text().split("\n## Manual\n")[1]
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in table] == []
