"""Find, learn and name what is missing from an ODE or PDE: an add-on to DeepXDE."""

from . import _backend  # noqa: F401, I001  (chooses the backend before DeepXDE is imported)
from . import plot
from ._messages import MisspecWarning
from .analysis.check import check
from .analysis.simulate import simulate
from .analysis.verdict import Check
from .conversion import correct
from .graphs.spline import Spline
from .inference.diagnostics import Diagnostics
from .inference.ensemble import ensemble
from .inference.hmc import hmc
from .inference.laplace import laplace
from .inference.posterior import Posterior, load
from .inference.samples import Samples
from .model import CorrectedModel
from .problem.discrepancy import Discrepancy
from .problem.noise import Noise
from .problem.signal import Signal
from .experiments import Experiments
from .problem.observations import Observations, SourceObservations
from .problem.pde import CorrectedPDE, CorrectedTimePDE
from .problem.unknowns import Function, Parameter
from .fitting.result import FitReport
from .symbolic.discover import discover
from .symbolic.law import Law, Laws

__all__ = [
    "Check",
    "CorrectedModel",
    "CorrectedPDE",
    "CorrectedTimePDE",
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
    "check",
    "correct",
    "discover",
    "ensemble",
    "hmc",
    "laplace",
    "load",
    "plot",
    "simulate",
]
