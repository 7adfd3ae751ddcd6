"""The solution as a network, held to its equations at the user's collocation points."""

from functools import cached_property

import numpy as np

from ..backend.code import ScriptCode
from ..backend.evaluation import Evaluator
from ..backend.layout import Layout
from ..backend.script import feature_transform
from ..discretization.base import Discretization
from ..discretization.blocks import Block
from ..discretization.differences import difference_steps
from ..discretization.layout import Part
from ..discretization.prior import Prior
from ..discretization.traits import NET
from ..linalg.arrays import Array
from ..linalg.dense import linearise
from ..linalg.jacobian import Jacobian
from ..linalg.linear import Linearised
from ..linalg.machine import memory_limit
from ..linalg.markov import Whitening
from ..problem.formulation import SOLUTION
from .factors import Differentiator
from .features import CornerFeatures
from .residuals import Residuals


class NetworkDiscretization(Discretization):
    """A script's networks at its present points, which are more than they can meet exactly."""

    traits = NET
    code: ScriptCode

    def __init__(self, layout: Layout, trusted: bool = True) -> None:
        self.code, self.traced = ScriptCode(layout), Residuals(layout)
        self.evaluator = Evaluator(layout)
        super().__init__(layout, self.traced.blocks, trusted)

    def residuals(self, values: Array) -> Array:
        return self.traced(values)

    def jacobian(
        self, prior: Prior, z: Array, sigma: Array, whitening: Whitening | None = None
    ) -> Jacobian:
        values, slopes = prior.values(z), prior.slopes(z)
        steps = difference_steps(values, slopes, self.epsilon)
        raw = self.differentiator.tiles(values, len(sigma), steps, prior.bounds)
        tiles = [prior.whitened(part, tile, slopes, sigma) for part, tile in raw]
        return Jacobian(
            list(map(whitening.tile, tiles)) if whitening else tiles, (len(sigma), len(z))
        )

    def factorise(self, jacobian: Jacobian) -> Linearised:
        return linearise(jacobian)

    def layer_inputs(self, values: Array) -> dict[Part, Array]:
        return self.differentiator.layer_inputs(values)

    def for_code(self, code: ScriptCode, trusted: bool = True) -> "NetworkDiscretization":
        return NetworkDiscretization(code.layout, trusted)

    def linearised(self, about: Array) -> "NetworkDiscretization":
        return NetworkDiscretization(self.code.layout.linearised(about))

    def is_current(self) -> bool:
        if "graph" not in vars(self.traced):
            return True
        values = self.layout.shaken()
        return np.array_equal(
            Residuals(self.code.layout)(values), self.traced(values), equal_nan=True
        )

    def unlearned(self) -> set[int]:
        return self.traced.unlearned()

    def prepare(self, values: Array) -> None:
        _ = self.traced.graph
        self.differentiator.find_coupling(values)

    def description(self) -> dict[str, Array]:
        layers = [part for part in self.layout.owned(SOLUTION) if part.dense and not part.last]
        features = feature_transform(self.code.script.net)
        corners = {"corners": features.corners} if isinstance(features, CornerFeatures) else {}
        return {"hidden": np.array([part.shape[1] for part in layers])} | corners

    def __str__(self) -> str:
        described = self.description()
        text = f"a net with layers of {described['hidden'].tolist()} units"
        if "corners" in described:
            text += f" and inputs for the singularity at {feature_transform(self.code.script.net)}"
        return text

    def couples(self, block: Block) -> bool:
        return self.differentiator.couples(block)

    @property
    def points(self) -> Array:
        return self.traced.points

    @property
    def order(self) -> int:
        return min(self.size, self.layout.free_size)

    @cached_property
    def differentiator(self) -> Differentiator:
        self._require_memory(self.step_bytes)
        differentiator = Differentiator(self.traced)
        self._require_memory(self.step_bytes + 24 * differentiator.factor_entries)
        return differentiator

    def _require_memory(self, needed: int) -> None:
        total = memory_limit()
        if needed > 0.8 * total:
            raise MemoryError(
                f"Fitting {self.layout.free_size:,} weights to {self.size:,} residuals "
                f"needs about {needed / 1e9:.1f} GB, and this machine has {total / 1e9:.1f} GB. "
                "Use a smaller net (a few thousand weights often do) or fewer points, or use "
                "`compile` and `train`."
            )
