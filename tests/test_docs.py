"""Run the Python blocks of each page from top to bottom, and hold the pages to the package."""

import re
from pathlib import Path

import numpy as np
import pytest
from problems import use_float

import deepxde_misspec as dm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, measured=False):
    """Those that read outside data if `measured`, and else the others."""
    found = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [block for block in found if ("loadmat" in block) == measured]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_code_on_a_page_runs_without_a_warning(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    use_float("float64" if "float64" in blocks(page)[0] else "float32")
    names = {"__name__": "docs"}
    for index, block in enumerate(blocks(page)):
        exec(compile(block, f"{page.name}, block {index}", "exec"), names)
    assert not [str(w.message) for w in recwarn if issubclass(w.category, dm.MisspecWarning)]


@pytest.mark.slow
def test_the_readme_finds_what_it_says_of_the_pendulum(outside_data, monkeypatch):
    monkeypatch.chdir(outside_data / "pendulum")
    found = {}
    with pytest.warns(dm.MisspecWarning, match="No formula explains"):
        exec(*blocks(PAGES[0], measured=True), found)
    assert found["verdict"].misspecified
    assert str(found["laws"][0].template) == "c0*v + c1*sin(x)"
    assert found["laws"][0]([np.pi / 2, 0], [0, 1]) == pytest.approx([64.07, 0.057], rel=0.01)
    assert found["forecast"].mean[:, 0] == pytest.approx(found["second"][0, ::20] - np.pi, abs=0.15)


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: deepxde_misspec\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(dm.__all__)
