"""The kinds of warning, for `warnings.filterwarnings`. Each message gives its remedy."""

__all__ = [
    "BoundWarning",
    "ConvergenceWarning",
    "DependentErrorsWarning",
    "DiscretizationWarning",
    "ExtrapolationWarning",
    "IdentifiabilityWarning",
    "LackOfFitWarning",
    "LocalMinimumWarning",
    "MisspecWarning",
    "OutlierWarning",
    "SetupWarning",
]


class MisspecWarning(UserWarning):
    """A result that should not be trusted as it stands. The message gives the remedy."""


class SetupWarning(MisspecWarning):
    """Something in the statement of the problem spoils any fit of it."""


class ConvergenceWarning(MisspecWarning):
    """A fit, a sampler, a search or a forecast ended before it was done."""


class DiscretizationWarning(MisspecWarning):
    """The answer still depends on the net or on the mesh."""


class LackOfFitWarning(MisspecWarning):
    """The model misses the data by more than their noise."""


class DependentErrorsWarning(MisspecWarning):
    """The errors seem not to be independent, and that matters."""


class OutlierWarning(MisspecWarning):
    """A few measurements pull the fit."""


class IdentifiabilityWarning(MisspecWarning):
    """The data do not determine a parameter, an output, or the place of a missing term."""


class BoundWarning(MisspecWarning):
    """A bound keeps a parameter from where the data would put it."""


class LocalMinimumWarning(MisspecWarning):
    """Other values of the parameters fit about as well."""


class ExtrapolationWarning(MisspecWarning):
    """A learned term is used where the data say nothing about it."""
