"""Run the Python blocks of each page from top to bottom, and hold the pages to the package."""

import re
from decimal import Decimal
from pathlib import Path

import pytest
from problems import use_float

import deepxde_misspec as dm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIGURE = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
ROUNDING = 1e-8  # a misfit below this is the machine's own


def blocks(page):
    """The code of each, and the output that the page shows for it, if any."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def agree(printed, shown):
    """Whether two figures differ by no more than 2%, or than one in the last digit shown."""
    if max(abs(float(printed)), abs(float(shown))) < ROUNDING:
        return True
    decimals = "." in shown or "e" in shown
    last = min(10.0 ** Decimal(shown).as_tuple().exponent * decimals, abs(float(shown)) / 2)
    return float(printed) == pytest.approx(float(shown), rel=0.02, abs=1.01 * last)


def is_shown(printed, shown):
    """Whether a page shows this output. A line of three dots stands for any lines."""
    parts = [" ".join(part.split()) for part in re.split(r"(?m)^ *\.\.\.$", shown)]
    words = (f"({FIGURE})".join(map(re.escape, re.split(FIGURE, part))) for part in parts)
    match = re.fullmatch(".*?".join(words), " ".join(printed.split()))
    return bool(match) and all(map(agree, match.groups(), re.findall(FIGURE, shown)))


@pytest.mark.parametrize(
    ("shown", "same"),
    [
        ("k = 0.703 in 12 steps.\nmisfit   3e-13", True),
        ("k = 0.70 in 12 steps.\n...", True),
        ("k = 0.73 in 12 steps. misfit 1e-12", False),
        ("k = -0.702 in 12 steps. misfit 1e-12", False),
        ("k = 0.702 in 13 steps. misfit 1e-12", False),
        ("k = 0.702 in 12 steps. misfit 1e-3", False),
        ("k = 0.702 in 12 steps.", False),
        ("k = 0.702 in 12 steps. error 1e-12", False),
    ],
)
def test_a_wrong_figure_or_word_is_noticed(shown, same):
    assert is_shown("k = 0.702 in 12 steps. misfit 1e-12", shown) == same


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
        assert not shown or is_shown(printed, shown), f"Block {index} prints:\n{printed}"
    assert not [str(w.message) for w in recwarn if issubclass(w.category, dm.MisspecWarning)]


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: deepxde_misspec\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(dm.__all__)
