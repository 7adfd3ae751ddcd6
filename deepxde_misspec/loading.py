"""`load`, which opens a posterior or hypotheses."""

from typing import Any

from . import _archive
from ._messages import without_numpy_warnings
from .posterior.methods import loaded_posterior


@without_numpy_warnings
def load(path: _archive.PathLike, model: Any = None) -> Any:
    """The `Hypotheses` or the `Posterior` that their `save` wrote.

    Hypotheses need no model. They then take tables and text, as those of a model from `ode` do.
    A posterior needs one that is built by the same script. It need not be fitted, and is not
    changed.
    """
    from .hypotheses import files  # SymPy is slow to import

    kind = _archive.kind_of(path)
    if kind != files.KIND and model is not None:
        return loaded_posterior(path, model)
    if kind is not None and "posterior" in kind:
        raise TypeError(f"{path} holds a posterior, which needs its `model`: load(path, model).")
    return files.loaded(path)
