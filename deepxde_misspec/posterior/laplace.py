"""`laplace`. It loads TensorFlow only for a model that needs it."""

from typing import TYPE_CHECKING, Any

from .._messages import without_numpy_warnings
from ..model.ode import ODE
from ..problem.arguments import as_integer
from .shooting import methods

if TYPE_CHECKING:
    from .posterior import Posterior


@without_numpy_warnings
def laplace(model: Any, draws: int = 1000, seed: int = 0, *, progress: bool = True) -> "Posterior":
    """The Gaussian posterior of the model linearised about its fit: the quick look.

    Parameters
    ----------
    model : CorrectedModel, Experiments or ODE
        It is fitted first if it needs it. A fitted model's weights are not changed.
    draws : int
        The number of draws.
    seed : int
        The same seed gives the same draws.
    progress : bool
        Show a progress bar while fitting.
    """
    draws, seed = as_integer("draws", draws, 2), as_integer("seed", seed)
    if isinstance(model, ODE):
        return methods.laplace(model, draws, seed, progress)  # type: ignore[return-value]
    from .gaussian.laplace import collocation_posterior

    return collocation_posterior(model, draws, seed, progress)
