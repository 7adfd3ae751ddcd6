"""The one interface between a representation of the solution and all that uses it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..linalg.arrays import Array
from ..linalg.linear import Linearised
from ..linalg.machine import blas_threads
from ..linalg.markov import Whitening
from ..problem.forms import Target
from ..problem.formulation import SOLUTION, Formulation
from .blocks import Block
from .code import Code, Predictor
from .layout import Order, Part
from .prior import Prior
from .traits import Traits

_THREADED = 2500  # the order of a matrix
_ONE_RUN = "this is asked of each run"
USE_SIMULATE = "To forecast, use `simulate`."


@dataclass(frozen=True)
class Run:
    """Where one experiment stands in a space. A single problem is its own only run."""

    name: str
    space: Any
    indices: Any  # of its values
    rows: slice
    blocks: slice
    owners: Mapping[str, str]  # the name that each of its unknowns has in the whole

    def label(self, name: str) -> str:
        """The name that one of its blocks has in the whole."""
        return f"{self.name}/{name}" if self.name else name


class Discretization(ABC):
    """A problem with its solution represented in one way, traced once. Threads may share it.

    It maps one flat vector of values, in the order of `layout`, to residuals in `blocks`.
    """

    traits: Traits
    is_ode = False  # whether it is a spline that can take a random force
    code: Code  # of a single run
    evaluator: Predictor  # likewise

    def __init__(self, layout: Order, blocks: list[Block], trusted: bool) -> None:
        """`trusted` says that equations without a learned term may settle the solution."""
        self.layout, self.unknowns, self.trusted = layout, layout.unknowns, trusted
        self.blocks = blocks
        self.size = sum(block.size for block in blocks)
        self.epsilon = float(np.finfo(layout.real).eps)

    @property
    def problem(self) -> Formulation:
        """Of a single run."""
        return self.code.problem

    @property
    def weights(self) -> slice:
        """The values that are the weights of the solution's net, if it has one."""
        return self.layout.span(SOLUTION) if self.traits.in_weights else slice(0)

    @property
    def on_arrays(self) -> bool:
        """Whether a run computes every residual from an expression, without TensorFlow."""
        return False

    @property
    def hidden_components(self) -> list[int]:
        """Those of a run's solution that are measured at one point at most, such as their start."""
        measured = {
            b.component for b in self.blocks if b.measured and np.ptp(b.points, axis=0).any()
        }
        return sorted(set(range(self.problem.component_count)) - measured)

    @abstractmethod
    def residuals(self, values: Array) -> Array:
        """The residuals, in the user's units."""

    @abstractmethod
    def jacobian(
        self, prior: Prior, z: Array, sigma: Array, whitening: Whitening | None = None
    ) -> Any:
        """The derivative of the leading residuals, each divided by its sigma, with respect to z."""

    @abstractmethod
    def factorise(self, jacobian: Any) -> Linearised:
        """The linear least-squares problem of one of this space's Jacobians."""

    @abstractmethod
    def layer_inputs(self, values: Array) -> dict[Part, Array]:
        """What the first layer of each network receives."""

    def for_code(self, code: Any, trusted: bool = True) -> Self:
        """The same representation, for a problem with other terms, points or measurements."""
        raise NotImplementedError(_ONE_RUN)

    def for_problem(self, problem: Formulation, trusted: bool = True) -> Self:
        """The same representation, for this one's problem with other learned terms."""
        return self.for_code(self.code.following(problem), trusted)

    @abstractmethod
    def linearised(self, about: Array) -> "Discretization":
        """The same equations, with each network linear in its weights about these values."""

    @abstractmethod
    def is_current(self) -> bool:
        """Whether a new trace of the user's code would give the residuals that this one gives."""

    def unlearned(self) -> set[int]:
        """The ids of the trainable variables that the problem reads and does not learn."""
        raise NotImplementedError(_ONE_RUN)

    @abstractmethod
    def prepare(self, values: Array) -> None:
        """Do at these values all that is done on first use, so that threads need not."""

    def description(self) -> dict[str, Array]:
        """What it takes to build this space again, in place of the user's own."""
        raise NotImplementedError(_ONE_RUN)

    @property
    def runs(self) -> list[Run]:
        owners = {
            name: name for name in (SOLUTION, *self.unknowns.terms, *self.unknowns.parameters)
        }
        return [Run("", self, slice(None), slice(0, self.size), slice(None), owners)]

    def mapped(self, change: Callable[[Any], "Discretization"]) -> Any:
        """The space in which each run has been changed."""
        return change(self)

    @property
    def dimension(self) -> int:
        """The most coordinates that a run has."""
        return max(run.space.problem.dimension for run in self.runs)

    @cached_property
    def constrained(self) -> Array:
        """A mask of the rows that a collocation meets exactly."""
        return self.by_rows([block.constrained for block in self.blocks])

    @cached_property
    def solved(self) -> Array:
        """The same with the rows of a random force, which a solver meets for each draw of it."""
        return self.by_rows([block.constrained or block.forced for block in self.blocks])

    def by_rows(self, entries: Any) -> Array:
        """One entry for each block, along the last axis, as one for each row."""
        return np.repeat(entries, [block.size for block in self.blocks], axis=-1)

    @cached_property
    def pools(self) -> list[list[int]]:
        """For each noise level that is estimated, the indices of the blocks that have it."""
        pools: dict[Any, list[int]] = {}
        for index, block in enumerate(self.blocks):
            if block.estimated:
                pools.setdefault(block.errors.shared or index, []).append(index)
        return list(pools.values())

    def warn_if_outside(self, x: Array, remedy: str = USE_SIMULATE) -> None:  # noqa: B027
        """Say so if a prediction at these points means nothing."""

    def couples(self, block: Block) -> bool:
        """Whether a block's rows depend on other points than their own."""
        return False

    @property
    def points(self) -> Array:
        """Every point at which a residual is taken."""
        raise NotImplementedError(_ONE_RUN)

    @property
    @abstractmethod
    def order(self) -> int:
        """The size of the dense linear system that costs as much as one step."""

    @property
    def step_bytes(self) -> int:
        """A matrix of that order, its factor, its inverse and one temporary."""
        return 4 * 8 * self.order**2

    @property
    def noisy(self) -> bool:
        """Whether any measurement has noise."""
        return any(block.noisy for block in self.blocks)

    @property
    def leaves_slack(self) -> bool:
        """Whether a fit trades the equations against noisy data, and so is meant to miss them."""
        return self.noisy and self.traits.penalises

    @property
    def exact_likelihood(self) -> bool:
        """Whether the misfit is that of noisy data to a true solution, as in a regression."""
        return self.noisy and not self.traits.penalises

    def blocks_of(self, target: Target) -> list[Block]:
        """Those of one equation or condition."""
        return [block for block in self.blocks if block.belongs_to(target)]

    def threads(self) -> Any:
        """A context for a fit. BLAS's threads spin while they wait, so only large matrices pay."""
        return blas_threads(1) if self.order < _THREADED else nullcontext()

    def unenforced(self) -> str | None:
        """What to tell a user who would learn nothing, because an equation has no points."""
        missing = set(range(self.problem.equation_count)) - {
            block.equation for block in self.blocks
        }
        learns = self.unknowns.terms or self.unknowns.parameters
        if not (missing and learns):
            return None
        return (
            f"Equation {min(missing)} is enforced nowhere, so nothing in it can be learned. Give "
            "the problem `num_domain` collocation points, `anchors` or SourceObservations."
        )

    def require_finite(self, r: Array) -> None:
        """Name the first residual that is NaN or infinite, and its point."""
        for block in self.blocks:
            bad = ~np.isfinite(r[block.rows])
            if bad.any():
                raise FloatingPointError(
                    f"The residual of {block.name} is NaN or infinite at {bad.sum()} point(s), "
                    f"first at {block.points[bad][0]}. Guard any logarithm, root, power or "
                    "division in it, or exclude that point."
                    + " If it overflows, float64 is needed."
                    * (self.epsilon > 1e-10)
                )


def shared_values(source: Discretization, values: Array, target: Discretization) -> Array:
    """The target's present values, with all but the solution taken from the source's."""
    shared = target.layout.read()
    for owner in {part.owner for part in target.layout.parts} - {SOLUTION}:
        olds, news = source.layout.owned(owner), target.layout.owned(owner)
        if [part.piece for part in olds if part.piece] != [
            part.piece for part in news if part.piece
        ]:
            continue  # a basis has nothing in common with a network, or with another basis
        for old, new in zip(olds, news):
            if old.shape == new.shape:
                shared[new.span] = values[old.span]
            elif not new.fixed:
                _copy_units(old.of(values), new.of(shared))
    return shared


def _copy_units(old: Array, new: Array) -> None:
    """Between dense layers of two widths. Nothing reads the units that the old one lacks."""
    inputs, units = min(len(old), len(new)) - 1, min(old.shape[1], new.shape[1])
    new[:, :units] = 0.0
    new[:inputs, :units], new[-1, :units] = old[:inputs, :units], old[-1, :units]
