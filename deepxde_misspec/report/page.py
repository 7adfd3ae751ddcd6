"""A diagnosis as HTML. Every text is escaped, and the page refers to nothing outside itself."""

import platform
from functools import cache
from importlib import metadata, resources
from typing import Any

import jinja2

from ..expression.typeset import MathML
from .figures import figures
from .findings import Findings

_PACKAGES = ("deepxde-misspec", "deepxde", "tensorflow", "numpy", "scipy", "sympy", "pyoperon")


def as_summary(findings: Findings) -> str:
    """For a notebook."""
    return _template().render(f=findings, MathML=MathML, whole=False)


def as_page(findings: Findings) -> str:
    return _template().render(
        f=findings,
        MathML=MathML,
        whole=True,
        figures=figures(findings),
        overlaps=any(len(subject.free) for subject, _ in findings.rankings),
        versions={"Python": platform.python_version(), **_versions()},
    )


@cache
def _template() -> Any:
    text = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    options: Any = {"trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Environment(autoescape=True, **options).from_string(text)


def _versions() -> dict[str, str]:
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in _PACKAGES}
    return {name: package.version for name, package in found.items() if package is not None}
