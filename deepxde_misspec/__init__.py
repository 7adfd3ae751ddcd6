"""Find, learn and name what is missing from an ODE or PDE: an add-on to DeepXDE."""

from . import _backend  # noqa: F401, I001  (chooses the backend before DeepXDE is imported)
from . import plot, warnings
from .warnings import MisspecWarning
from .lack_of_fit.check import check
from .forecast.simulate import simulate
from .forecast.suggest import Suggestion, suggest
from .report.diagnose import diagnose
from .report.diagnosis import Diagnosis
from .lack_of_fit.verdict import Check
from .model.conversion import correct
from .backend.spline import Spline
from .posterior.diagnostics import Diagnostics
from .posterior.gaussian.ensemble import ensemble
from .posterior.hmc.sampler import hmc
from .posterior.gaussian.laplace import laplace
from .posterior.posterior import Posterior, load
from .posterior.samples import Samples
from .model.corrected import CorrectedModel
from .problem.discrepancy import Discrepancy
from .problem.noise import Noise
from .problem.signal import Signal
from .model.experiments import Experiments
from .problem.observations import Observations, SourceObservations
from .problem.pde import CorrectedPDE, CorrectedTimePDE
from .problem.unknowns import Function, Parameter
from .estimation.result import FitReport, Status
from .symbolic.discover import discover
from .symbolic.law import Law
from .symbolic.laws import Laws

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
    "Law",
    "Laws",
    "MisspecWarning",
    "Noise",
    "Observations",
    "Parameter",
    "Posterior",
    "Samples",
    "Signal",
    "SourceObservations",
    "Spline",
    "Status",
    "Suggestion",
    "check",
    "correct",
    "diagnose",
    "discover",
    "ensemble",
    "hmc",
    "laplace",
    "load",
    "plot",
    "simulate",
    "suggest",
    "warnings",
]
