"""DeepXDE's loss terms of a corrected problem, in PyTorch. They are those of `Script.losses`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._backend import dde, users_dde
from .._types import Condition, Tensor
from ..backend.script import Script
from ..problem.arguments import needs_input
from ..problem.forms import Correction, Target
from ..problem.observations import Observations, SourceObservations
from ..problem.pde import sourced_equations
from ..problem.windows import window_rule
from .unknowns import term_at


class Batch:
    """The solution y at DeepXDE's points x, with any auxiliary values there."""

    def __init__(self, script: Script, x: torch.Tensor, y: torch.Tensor, auxiliary: Any) -> None:
        self._script, self._x, self._y, self._auxiliary = script, x, y, auxiliary

    def _call(self, function: Callable[..., Any], wanted: bool = False) -> Any:
        third = self._auxiliary is not None and (wanted or needs_input(function))
        return function(self._x, self._y, *[self._auxiliary] * third)

    def _term(self, correction: Correction) -> torch.Tensor:
        if correction.auto:
            raise NotImplementedError(
                "Training a Discrepancy('auto') needs TensorFlow: call `fit` in its place."
            )
        inputs = torch.column_stack(list(self._call(correction.inputs).values()))
        s = term_at(correction.term, inputs)
        return s * s.new_tensor(correction.factors) if correction.factors else s

    def discrepancies(self) -> dict[Target, torch.Tensor]:
        """The sum of what is added to each target."""
        sums: dict[Target, torch.Tensor] = {}
        for correction in self._script.corrections:
            for target, column in zip(correction.targets, self._term(correction).split(1, dim=1)):
                sums[target] = sums.get(target, 0) + column
        return sums

    def losses(self, loss: Any) -> list[torch.Tensor]:
        script, data, s = self._script, self._script.data, self.discrepancies()
        written = self._call(data.pde, users_dde.utils.get_num_args(data.pde) == 3)
        written = written if isinstance(written, list | tuple) else [written]
        residuals = [r.reshape(-1, 1) + s.get(("equation", i), 0) for i, r in enumerate(written)]
        spans, sourced = script.condition_rows(), sourced_equations(data)
        inside = np.arange(sum(data.num_bcs), len(self._x))
        errors = [r[inside[: 0 if i in sourced else None]] for i, r in enumerate(residuals)]
        enforced = [inside] * (len(sourced) < len(residuals))
        for index, (selected, rows) in enumerate(zip(data.bcs, spans)):
            if isinstance(selected, SourceObservations):
                errors.append(residuals[selected.equation][rows] - _values(selected, self._y))
                enforced.append(np.r_[rows])
            else:
                errors.append(error := self._error(selected, rows).reshape(-1, 1))
                if ("condition", index) in s:
                    errors[-1] = error + s["condition", index][rows][: len(error)]
        functions = loss if isinstance(loss, list | tuple) else [loss] * len(errors)
        if len(functions) != len(errors):
            raise ValueError(f"`loss` has {len(functions)} entries; expected {len(errors)}.")
        found = [
            f(0 * error, error) if len(error) else error.sum()
            for f, error in zip(functions, errors)
        ]
        for correction in (correction for correction in script.corrections if correction.penalty):
            for (kind, index), column in zip(correction.targets, self._term(correction).T):
                on_condition = kind == "condition"
                selected = np.r_[spans[index]] if on_condition else np.concatenate(enforced)
                place = index + len(residuals) * on_condition
                size = correction.penalty * column[selected].square().sum() / max(len(selected), 1)
                found[place] = found[place] + size
        return found

    def _error(self, condition: Condition, rows: slice) -> torch.Tensor:
        if isinstance(condition, Observations):
            return measured_error(condition, self._call, self._y, rows)
        original = condition.original
        if getattr(condition, "batch_size", None):
            original.batch_indices = condition.batch_indices
        return original.error(self._script.data.train_x, self._x, self._y, rows.start, rows.stop)


def measured_error(
    condition: Condition, call: Callable[..., Any], y: torch.Tensor, rows: slice
) -> Tensor:
    """`call` gives what an operator makes of the batch."""
    found = call(condition.operator) if condition.operator else y[:, condition.component]
    found = found.reshape(-1, 1)[rows]
    if condition.window is not None:
        weights = y.new_tensor(np.outer(window_rule()[1], condition.window)[..., None])
        found = (found.reshape(weights.shape) * weights).sum(dim=0)
    return found - _values(condition, y)


def _values(condition: Condition, like: torch.Tensor) -> torch.Tensor:
    return like.new_tensor(np.asarray(condition.values, dde.config.real(np)))
