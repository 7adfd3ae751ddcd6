"""What a finer mesh would change in a fit, to first order, and which cells cause that."""

from typing import Any

import numpy as np

from ...discretization.base import Discretization
from ...linalg.arrays import Array, rms
from ...linalg.jacobian import Jacobian
from ..objective import Objective, State, resolution
from ..scaling.collocation import warm_start

SHARE = 0.1  # of a standard error, that a finer mesh may move an answer
TOLERATED = 0.3  # of a standard error: it would widen a band by 4%, and is worth no warning
ROOM = 0.7  # of the allowed error, from which an axis is refined along with another
_DRAWS = 12  # that estimate the standard error of the solution
_MARKED = 0.9  # the cells that cause this share of the change are split


class Trial:
    """`error` is the largest change of any answer, in units of what is allowed.

    `relative` is that of the solution against its size.
    """

    def __init__(
        self,
        space: Discretization,
        state: State,
        least: float,
        own: Array,
        variances: Array,
        fine: Discretization,
    ) -> None:
        """`own` is the step on the present mesh, and `variances` are its parameters'."""
        self.space, self.fine = space, fine
        self.state = warm_start(space, state, fine)
        # Linear functions of z that give the errors. Those of like answers in all runs are added.
        self._probes: dict[Any, Array] = {}
        self._local = [np.zeros(len(run.space.collocation)) for run in fine.runs]
        self.error = self.relative = 0.0
        objective, z = Objective(fine, self.state), self.state.z
        self.defect = objective.defect(z)
        try:
            if not np.isfinite(self.defect).all():
                raise FloatingPointError
            self.linear = objective.linearise(z)
            step = self.linear.move_within(
                self.defect, z - objective.anchor, 0.0, objective.limits(z)
            )[0]
        except FloatingPointError:
            self.error = self.relative = np.inf
            return
        moves = np.split(own * state.prior.gain, _ends(space))
        pairs = zip(space.runs, fine.runs, moves)
        spread = [run.space.mesh.warm_start(move, finer.space.mesh) for run, finer, move in pairs]
        count = fine.layout.coefficients
        moved = np.concatenate(spread) / self.state.prior.gain[:count]
        self.change = step - np.r_[moved, own[space.layout.coefficients :]]
        rng = np.random.default_rng(0)
        errors = rng.standard_normal((fine.size, _DRAWS))
        self.draws = self.linear.step(errors, rng.standard_normal((len(z), _DRAWS)))
        self._weigh_parameters(variances, least)
        floor, ends = max(least, SHARE * resolution(fine, self.state)), [0, *_ends(fine)]
        for index, run in enumerate(fine.runs):
            self._weigh_solution(
                run.space, slice(*ends[index : index + 2]), floor, self._local[index]
            )
        self._weigh_terms()

    def _note(self, error: float, key: Any, span: slice, direction: Array) -> None:
        """Record one answer's error, and the linear function of some of z that gives it."""
        self.error = max(self.error, error)
        if error > 0.5 and (along := direction @ self.change[span]):
            self._probes.setdefault(key, np.zeros(len(self.change)))[span] += (
                direction * error / along
            )

    def _weigh_parameters(self, variances: Array, least: float) -> None:
        prior, z = self.state.prior, self.state.z
        finer = self.linear.covariance(prior.scalars).diagonal()
        slopes = np.maximum(prior.slopes(z)[prior.scalars], 1e-300)
        floors = least * abs(self.state.values[prior.scalars]) / slopes
        for index, before, now, floor in zip(prior.scalars, variances, finer, floors):
            allowed, part = (
                max(SHARE * np.sqrt(now), floor, 1e-300),
                self.fine.layout.part_at(index),
            )
            key = (part.owner.rpartition("/")[2], index - part.span.start)
            self._note(abs(self.change[index]) / allowed, key, slice(index, index + 1), np.ones(1))
            if self.space.noisy and np.sqrt(now) > floor:  # the band, too, is an answer
                self.error = max(self.error, abs(np.sqrt(before / now) - 1) / SHARE)

    def _weigh_solution(self, fine: Any, span: slice, floor: float, local: Array) -> None:
        """For one run, whose coefficients are this span of z."""
        matrix, outputs = fine.mesh.stencil(fine.collocation, 0).matrix, len(fine.mesh.spans)
        gains = self.state.prior.gain[span]
        changes = (matrix @ (gains * self.change[span])).reshape(-1, outputs)
        spreads = np.sqrt(np.mean((matrix @ (gains[:, None] * self.draws[span])) ** 2, axis=1))
        # A finer mesh lets a free profile follow the noise in finer detail, without end. That
        # moves the solution near its face, within the band. So only the RMS change counts there.
        free_profile = fine.noisy and bool(fine.scheme.faces.openings())
        for component, spread in enumerate(spreads.reshape(-1, outputs).T):
            change, size = (
                changes[:, component],
                gains[fine.mesh.spans[component].start] / fine.unit,
            )
            allowed = np.maximum(SHARE * np.maximum(spread, rms(spread)), floor * size)
            ratios = change / allowed
            # A corner where two conditions disagree never converges, and matters to nothing else.
            share = 1.0 if fine.dimension == 1 else 0.98
            error = float(np.quantile(abs(ratios), share))
            if free_profile:
                ratios *= SHARE / TOLERATED
                error = float(np.sqrt(ratios**2 @ fine.quadrature))
            self.relative = max(self.relative, float(np.quantile(abs(change), share)) / size)
            weights = np.zeros(changes.shape)
            weights[:, component] = np.clip(ratios, -error, error) ** 3 / allowed
            if free_profile:
                weights[:, component] = ratios * fine.quadrature / allowed
            self._note(error, component, span, gains * (matrix.T @ weights.ravel()))
            local += np.minimum(ratios**2, error**2) * (error > 0.5)

    def _weigh_terms(self) -> None:
        """Learned terms, by what they add to the residuals."""
        end, whole = len(self.change) - len(self.state.prior.scalars), self.linear.jacobian
        terms = Jacobian([tile for tile in whole.tiles if tile.columns.start < end], whole.shape)
        squares = np.zeros(self.fine.size)
        for tile in terms.tiles if self.space.noisy else ():
            squares[tile.rows] += np.sum(tile.dense() ** 2, axis=1)
        if squares.any():
            weights = np.where(squares > 0, squares, np.inf) ** -0.5
            change, spread = (
                weights * terms.dot(self.change),
                weights[:, None] * terms.dot(self.draws),
            )
            direction = terms.transposed_dot(weights * change)
            self._note(rms(change) / (SHARE * rms(spread)), "terms", slice(None), direction)

    def pieces(self, axis: int) -> dict[Any, Array]:
        """For each run's space, into how many pieces to cut each cell along the halved axis."""
        runs = [i for i, run in enumerate(self.space.runs) if axis < run.space.dimension]
        spaces = [self.space.runs[index].space for index in runs]
        counts = [len(space.mesh.breaks[axis]) - 1 for space in spaces]
        pieces = np.full(sum(counts), 1 + (self.error > ROOM))
        if self.error > ROOM and self._probes and (shares := self._shares(runs, axis)).any():
            # The errors of separate runs do not add up, and each must be brought down.
            total = self.error if len(runs) == 1 else max(self.error, shares.sum())
            order = np.argsort(-shares)
            shares = shares[order] / shares.sum()
            pieces[order[np.cumsum(shares) - shares >= max(_MARKED, 1 - 0.5 / total)]] = 1
            # In 1-D cells are cheap, and a jump takes many halvings.
            pieces[order[shares * total > 4]] = 4 if self.space.dimension == 1 else 3
        return dict(zip(spaces, np.split(pieces, np.cumsum(counts))))

    def _shares(self, runs: list[int], axis: int) -> Array:
        """What each cell of these runs adds to the errors."""
        # An answer's adjoint says how much each row's defect changes it.
        probes = np.column_stack(list(self._probes.values()))
        adjoints = self.linear.move(np.zeros((self.fine.size, probes.shape[1])), probes)[1]
        effects, by_defect, by_freedom = adjoints.T * self.defect * self.fine.solved, [], []
        for index in runs:
            mesh, fine = self.space.runs[index].space.mesh, self.fine.runs[index]
            count = len(mesh.breaks[axis]) - 1
            cells = np.concatenate([mesh.cells(block.points, axis) for block in fine.space.blocks])
            by_defect.append(
                sum(abs(np.bincount(cells, effect[fine.rows], count)) for effect in effects)
            )
            cells = mesh.cells(fine.space.collocation, axis)
            by_freedom.append(np.bincount(cells, self._local[index], count))
        shares = np.concatenate(by_defect)
        # If the defects do not explain the error, its cause is a lack of freedom.
        return shares if shares.sum() >= 0.3 * self.error else np.concatenate(by_freedom)


def _ends(space: Discretization) -> list[int]:
    """Where each run's coefficients end."""
    return np.cumsum([run.space.mesh.size for run in space.runs]).tolist()
