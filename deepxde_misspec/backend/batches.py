"""The residuals of a batch, as the user's code computes them inside a trace."""

import tensorflow as tf

from ..discretization.blocks import Batch, Block
from .script import Script


def errors_in(script: Script, batch: Batch, x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
    """One column for each sweep. Blocks that belong to nothing stand for the outputs."""
    first = batch.blocks[0]
    if first.penalty is not None:
        correction = next(c for c in script.corrections if c.name == first.penalty[0])
        return tf.split(script.added_by(correction, x, y), len(batch.sweeps), axis=1)
    residuals = [] if first.equation is None else script.equations(x, y)

    def error(block: Block) -> tf.Tensor:
        start, stop = block.sources[0].start, block.sources[-1].stop
        if block.equation is None and block.condition is not None:
            return script.condition(block.condition, batch.points, x, y, slice(start, stop))
        if block.equation is None:
            return y[:, block.component, None]
        # Collocation points stand last, so one trace serves any number of them.
        rows, residual = slice(start, stop if block.measured else None), residuals[block.equation]
        part = residual if block.size == x.shape[0] else residual[rows]
        return part - script.data.bcs[block.condition].values if block.measured else part

    return [tf.concat([error(block) for block in sweep], axis=0) for sweep in batch.sweeps]
