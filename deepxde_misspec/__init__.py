"""Find, learn and name what is missing from an ODE or PDE: an add-on to DeepXDE."""

import functools
import importlib
import sys
from typing import TYPE_CHECKING, Any

from . import _backend, warnings  # (the first chooses DeepXDE's backend)
from .warnings import MisspecWarning

if TYPE_CHECKING:
    from . import plot
    from .backend.spline import Spline
    from .estimation.summary import FitReport, Status
    from .forecast.proposals import Proposal
    from .forecast.simulate import simulate
    from .forecast.suggest import Suggestion, suggest
    from .hypotheses.compare import compare
    from .hypotheses.results import Hypotheses, Hypothesis
    from .lack_of_fit.check import check
    from .lack_of_fit.verdict import Check
    from .loading import load
    from .model.conversion import correct
    from .model.corrected import CorrectedModel
    from .model.experiments import Experiments
    from .model.ode import ODE, ode
    from .posterior.base import Posterior
    from .posterior.diagnostics import Diagnostics
    from .posterior.methods import ensemble, hmc, laplace
    from .posterior.samples import Samples
    from .problem.discrepancy import Discrepancy
    from .problem.noise import Noise
    from .problem.observations import Observations, SourceObservations
    from .problem.pde import CorrectedPDE, CorrectedTimePDE
    from .problem.signal import Signal
    from .problem.unknowns import Function, Parameter
    from .report.diagnose import diagnose
    from .report.diagnosis import Diagnosis
    from .symbolic.discover import discover
    from .symbolic.law import Law
    from .symbolic.laws import Laws

# Each module is imported when one of its names is first used, since most load TensorFlow.
_MODULES = {
    "Check": ".lack_of_fit.verdict",
    "CorrectedModel": ".model.corrected",
    "CorrectedPDE": ".problem.pde",
    "CorrectedTimePDE": ".problem.pde",
    "Diagnosis": ".report.diagnosis",
    "Diagnostics": ".posterior.diagnostics",
    "Discrepancy": ".problem.discrepancy",
    "Experiments": ".model.experiments",
    "FitReport": ".estimation.summary",
    "Function": ".problem.unknowns",
    "Hypotheses": ".hypotheses.results",
    "Hypothesis": ".hypotheses.results",
    "Law": ".symbolic.law",
    "Laws": ".symbolic.laws",
    "Noise": ".problem.noise",
    "ODE": ".model.ode",
    "Observations": ".problem.observations",
    "Parameter": ".problem.unknowns",
    "Posterior": ".posterior.base",
    "Proposal": ".forecast.proposals",
    "Samples": ".posterior.samples",
    "Signal": ".problem.signal",
    "SourceObservations": ".problem.observations",
    "Spline": ".backend.spline",
    "Status": ".estimation.summary",
    "Suggestion": ".forecast.suggest",
    "check": ".lack_of_fit.check",
    "compare": ".hypotheses.compare",
    "correct": ".model.conversion",
    "diagnose": ".report.diagnose",
    "discover": ".symbolic.discover",
    "ensemble": ".posterior.methods",
    "hmc": ".posterior.methods",
    "laplace": ".posterior.methods",
    "load": ".loading",
    "ode": ".model.ode",
    "simulate": ".forecast.simulate",
    "suggest": ".forecast.suggest",
}

_OF_PYTORCH = [
    "correct",
    "CorrectedModel",
    "Discrepancy",
    "Experiments",
    "Function",
    "Observations",
    "Parameter",
]

__all__ = [
    "Check",
    "CorrectedModel",
    "CorrectedPDE",
    "CorrectedTimePDE",
    "Diagnosis",
    "Diagnostics",
    "Discrepancy",
    "Experiments",
    "FitReport",
    "Function",
    "Hypotheses",
    "Hypothesis",
    "Law",
    "Laws",
    "MisspecWarning",
    "Noise",
    "ODE",
    "Observations",
    "Parameter",
    "Posterior",
    "Proposal",
    "Samples",
    "Signal",
    "SourceObservations",
    "Spline",
    "Status",
    "Suggestion",
    "check",
    "compare",
    "correct",
    "diagnose",
    "discover",
    "ensemble",
    "hmc",
    "laplace",
    "load",
    "ode",
    "plot",
    "simulate",
    "suggest",
    "warnings",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = ".pytorch.public" if _backend.IS_PYTORCH and name in _OF_PYTORCH else _MODULES[name]
    found = getattr(importlib.import_module(module, __name__), name)
    if _backend.IS_PYTORCH and name.islower():
        found = _with_pytorch(found)
    globals()[name] = found
    return found


def _with_pytorch(function: Any) -> Any:
    """The user's variables and their twins are made equal before it and after it."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        public = sys.modules.get(f"{__name__}.pytorch.public")
        return (public.synchronised(function) if public else function)(*args, **options)

    return call


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
