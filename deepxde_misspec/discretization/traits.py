"""What the parts above a solver may know of it. Each asks for the one fact that it depends on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    name: str
    in_weights: bool  # the solution lives in a net's weights, which `train` and files hold too
    penalises: bool  # the equations are held by a penalty, and not solved for any parameters
    adaptive: bool  # it refines its own mesh; else its size and its points are the user's
    bends_at_bounds: bool  # a curved prior keeps a parameter in bounds; else each step is limited
    # For messages: a cause of misfit that no fit of it rules out, and the remedy.
    excuse: str = ""
    remedy: str = ""


SPLINE = Traits("a spline", in_weights=False, penalises=False, adaptive=True, bends_at_bounds=False)
NET = Traits(
    "a net",
    in_weights=True,
    penalises=True,
    adaptive=False,
    bends_at_bounds=True,
    excuse=", or the net too small",
    remedy=" Use a larger net.",
)
