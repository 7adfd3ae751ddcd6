"""Run the Python blocks of each page from top to bottom, and hold the pages to the package."""

import re
from pathlib import Path

import pytest
from problems import use_float

import deepxde_misspec as dm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """The code of each, and the output that the page shows for it, if any."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def outline(output):
    """The start of some output, without the digits that another machine may change."""
    return re.sub(r"\s+", " ", re.sub(r"-?\d[\d.e-]*", "#", output)).strip()[:40]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_code_on_a_page_runs_as_shown_and_without_a_warning(
    page, tmp_path, monkeypatch, recwarn, capsys
):
    monkeypatch.chdir(tmp_path)
    use_float("float64" if "float64" in blocks(page)[0][0] else "float32")
    names = {"__name__": "docs"}
    for index, (code, shown) in enumerate(blocks(page)):
        capsys.readouterr()
        exec(compile(code, f"{page.name}, block {index}", "exec"), names)
        printed = re.sub("Set the default float.*", "", capsys.readouterr().out)
        assert not shown or outline(printed) == outline(shown)
    assert not [str(w.message) for w in recwarn if issubclass(w.category, dm.MisspecWarning)]


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: deepxde_misspec\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(dm.__all__)
