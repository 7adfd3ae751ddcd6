"""One Markov chain, advanced a stretch at a time by TensorFlow Probability."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import optimize

from ..._archive import Arrays
from ..._messages import warn
from ..._types import Tensor
from ...backend.callbacks import trace_with_callbacks
from ...backend.tracing import trace
from ...estimation.errors.models import is_open
from ...estimation.residual_tests import lack_of_fit_evidence
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ...networks.refinement import agrees, can_be_biased
from ..parallel.tasks import Worker
from .density import Density, informed_coordinates, standard_coordinates
from .emulated import EmulatedDensity, suits_an_interpolant, with_interpolant
from .solved import SolvedDensity, solved_coordinates

STRETCH = 50  # transitions in one call of the graph
_TRAJECTORY = 1.5  # its mean length; a quarter turn in a standard normal is 1.57
_MAX_LEAPFROG = 128  # which bounds the time of a transition
_MAX_DEPTH = 8  # likewise, for NUTS
_DIVERGENT = 1000.0  # the error in the energy that Stan counts as a divergence
_COMPILE_SECONDS = 90.0  # after which XLA is taken to hang
_STATISTICS = 4  # that are kept of each transition


def density_of(fit: Fit, coordinates: Arrays) -> Density | SolvedDensity | EmulatedDensity:
    """The log posterior, in the coordinates that `Chain.prepare` gave."""
    if "shape/mean" in coordinates:
        return EmulatedDensity(fit, coordinates)
    if "rows" in coordinates:
        return SolvedDensity(fit, coordinates).prepared()
    return Density(fit, coordinates)


def statistics_of(state: Arrays) -> Array:
    """For each draw, over its transitions: the mean acceptance probability, the divergences, the
    mean step size, and the trajectories that were cut short. Older checkpoints lack the last."""
    return np.pad(state["statistics"], [(0, 0), (0, _STATISTICS - state["statistics"].shape[1])])


class Chain(Worker):
    """A task's state holds the position, TFP's results, and the transitions so far."""

    label, unit = "hmc", "draw"

    def __init__(self, fit: Fit, shared: Arrays, options: dict[str, Any]) -> None:
        super().__init__(fit, shared, options)
        self.density = density_of(fit, shared)
        self._spec = tf.TensorSpec([self.density.size], tf.float64)
        traced: Any = trace if self.density.compiles else trace_with_callbacks
        self._value_and_gradient = traced(self._with_gradient, self._spec)
        self._kernel = self._adaptive_kernel()
        self._bootstrap = traced(self._kernel.bootstrap_results, self._spec)
        self._results = self._bootstrap(tf.zeros(self.density.size, tf.float64))
        specs = [tf.TensorSpec.from_tensor(t) for t in tf.nest.flatten(self._results)]
        specs = [tf.TensorSpec([2], tf.int32), tf.TensorSpec([], tf.int32), self._spec, *specs]
        self._stretch = traced(self._transitions, *specs)
        self._compiled: Any = None
        if options["xla"] and self.density.compiles:
            self._compile(specs)

    @classmethod
    def needs_net(cls, options: dict[str, Any]) -> str | None:
        return "prior='standard'" if options["prior"] == "standard" else None

    @classmethod
    def preferred(cls, fit: Fit, of_nets: Callable[[], Fit]) -> Fit:
        """A spline is slow to sample without an interpolant. The user's net serves, if it can."""
        space = fit.space
        if not (fit.home and space.exact_likelihood) or len(space.runs) > 1:
            return fit
        unbiased = not can_be_biased(fit.home)
        if is_open(space) or fit.location or not (unbiased or space.unknowns.terms):
            return fit
        with space.threads(), np.errstate(all="ignore"):
            if space.on_arrays and suits_an_interpolant(fit, solved_coordinates(fit)):
                return fit
        net = of_nets()
        sound = net.converged and not (lack_of_fit_evidence(net) or fit.overlapped or fit.rivals)
        serves = (sound and unbiased) or agrees(net, fit)
        return replace(net, report=fit.report) if serves else fit

    @property
    def threads(self) -> int:
        """A density that runs in Python holds its lock, and a thread of TensorFlow's pool."""
        return super().threads if self.density.compiles else 1

    @classmethod
    def prepare(cls, fit: Fit, options: dict[str, Any]) -> Arrays:
        coordinates = informed_coordinates if options["prior"] == "scaled" else standard_coordinates
        with fit.space.threads(), np.errstate(all="ignore"):
            if fit.space.traits.penalises:  # so the equations are one more term of the density
                return coordinates(fit)
            return with_interpolant(fit, solved_coordinates(fit))

    def advance(self, task: int, state: Arrays) -> Arrays:
        done = int(state.get("done", 0))
        rng = np.random.default_rng([self.options["seed"], 3, task, done])
        if done:
            position = tf.constant(state["w"][-1])
            count = len(tf.nest.flatten(self._results))
            results = [tf.constant(state[f"results/{index}"]) for index in range(count)]
        else:
            position = tf.constant(self._own_fit(rng))
            results = tf.nest.flatten(self._bootstrap(position))
        seed = tf.constant(rng.integers(2**31 - 1, size=2), tf.int32)
        # XLA draws other random numbers, so a chain goes on as it began.
        xla = bool(state.get("xla", self._compiled is not None))
        if xla and self._compiled is None:
            warn(
                "A chain began with XLA, which does not compile here. It goes on without, so its "
                "draws are sound but differ from those of an unbroken run."
            )
        xla = xla and self._compiled is not None
        stretch = self._compiled if xla else self._stretch
        results, (w, statistics) = stretch(seed, tf.constant(STRETCH), position, *results)
        new = {"w": w.numpy(), "statistics": statistics.numpy()}
        state = state | {"statistics": statistics_of(state)} if done else state
        return {
            "done": done + STRETCH,
            "xla": xla,
            **{name: np.concatenate([state[name], a]) if done else a for name, a in new.items()},
            **{f"results/{index}": tensor.numpy() for index, tensor in enumerate(results)},
        }

    def _own_fit(self, rng: np.random.Generator) -> Array:
        """The mode of the posterior when it is pulled towards a random anchor.

        For a Gaussian that lies halfway to the anchor: 1.5 times as far out as a draw, so that
        chains which fail to mix stay apart.
        """
        anchor = 3 * rng.standard_normal(self.density.size)

        def cost(w: Array) -> tuple[float, Array]:
            value, gradient = (t.numpy() for t in self._value_and_gradient(tf.constant(w)))
            pull = w - anchor
            return (pull @ pull / 2 - value, pull - gradient) if np.isfinite(value) else (1e300, w)

        start = np.zeros(self.density.size)
        mode = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 50})
        # The search magnifies rounding, which can differ from run to run, and the chain would too.
        return mode.x.round(4)

    def _with_gradient(self, w: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.density.with_gradient(w)

    def _adaptive_kernel(self) -> Any:
        @tf.custom_gradient
        def target(w: tf.Tensor) -> Tensor:
            value, gradient = self._value_and_gradient(w)
            return value, lambda upstream: upstream * gradient

        step = tf.constant(0.1 if self.options["prior"] == "scaled" else 1e-4, tf.float64)
        if self.options["sampler"] == "nuts":
            inner = tfp.mcmc.NoUTurnSampler(target, step, max_tree_depth=_MAX_DEPTH)
        else:
            inner = tfp.mcmc.HamiltonianMonteCarlo(
                target, step, self.options["leapfrog_steps"] or 1, store_parameters_in_results=True
            )
        return tfp.mcmc.DualAveragingStepSizeAdaptation(
            inner,
            self.options["warmup"] * self.density.thinning,
            target_accept_prob=tf.constant(self.options["target_acceptance"], tf.float64),
        )

    def _transitions(
        self, seed: tf.Tensor, count: tf.Tensor, w: tf.Tensor, *flat: tf.Tensor
    ) -> Any:
        """TFP's results after `count` transitions, with each position and its statistics."""

        thinning = self.density.thinning

        def transition(
            i: Tensor, w: Tensor, results: Any, positions: Tensor, statistics: Any
        ) -> Any:
            step_seed, jitter = tfp.random.split_seed(
                tf.random.experimental.stateless_fold_in(seed, i, "philox")
            )
            results, capped = self._with_length(results, jitter)
            w, results = self._kernel.one_step(w, results, seed=step_seed)
            inner = results.inner_results
            ratio = tf.where(
                tf.math.is_nan(inner.log_accept_ratio),
                -_DIVERGENT * tf.ones_like(w[0]),
                inner.log_accept_ratio,
            )
            diverged = getattr(inner, "has_divergence", ratio <= -_DIVERGENT)
            row = [
                tf.exp(tf.minimum(ratio, 0.0)) / thinning,
                tf.cast(diverged, tf.float64),
                results.new_step_size / thinning,
                tf.cast(getattr(inner, "reach_max_depth", capped), tf.float64),
            ]
            # A draw is the last position of its transitions, and has the statistics of them all.
            positions = positions.write(i // thinning, w)
            return i + 1, w, results, positions, statistics.write(i, tf.stack(row))

        positions = tf.TensorArray(tf.float64, STRETCH, element_shape=w.shape)
        statistics = tf.TensorArray(tf.float64, STRETCH * thinning, element_shape=[_STATISTICS])
        start = (0, w, tf.nest.pack_sequence_as(self._results, flat), positions, statistics)
        _, _, results, positions, statistics = tf.while_loop(
            lambda i, *_: i < count * thinning, transition, start
        )
        by_draw = tf.reshape(statistics.stack(), [STRETCH, thinning, _STATISTICS])
        return tf.nest.flatten(results), [positions.stack(), tf.reduce_sum(by_draw, axis=1)]

    def _with_length(self, results: Any, seed: tf.Tensor) -> tuple[Any, Any]:
        """Set the leapfrog steps for a trajectory of random length, so that none resonates.

        Also says whether the cap on the steps cuts that length short.
        """
        if self.options["sampler"] == "nuts" or self.options["leapfrog_steps"]:
            return results, False
        length = (
            self.density.reach
            * _TRAJECTORY
            * tf.random.stateless_uniform([], seed, 0.5, 1.5, tf.float64)
        )
        wanted = tf.math.ceil(length / results.new_step_size)
        steps = tf.clip_by_value(wanted, 1, _MAX_LEAPFROG)
        inner = results.inner_results
        accepted = inner.accepted_results._replace(num_leapfrog_steps=tf.cast(steps, tf.int32))
        inner = inner._replace(accepted_results=accepted)
        return results._replace(inner_results=inner), wanted > steps

    def _compile(self, specs: list[tf.TensorSpec]) -> None:
        """Switch to XLA if it compiles in time. It can hang, so it does so on its own thread."""
        compiled = tf.function(
            self._stretch.concrete, jit_compile=True, autograph=False
        ).get_concrete_function(*specs)
        finished: list[bool] = []

        def attempt() -> None:
            start = (tf.zeros(2, tf.int32), tf.constant(0), tf.zeros(self.density.size, tf.float64))
            try:
                compiled(*start, *tf.nest.flatten(self._results))
                finished.append(True)
            except tf.errors.OpError:
                pass  # an operation in the user's equation that XLA does not have

        thread = threading.Thread(target=attempt, daemon=True)
        thread.start()
        thread.join(_COMPILE_SECONDS)
        if finished:
            self._compiled = compiled
        elif thread.is_alive():
            warn(
                f"XLA did not compile the sampler in {_COMPILE_SECONDS:.0f} s, so HMC runs without "
                "it. Pass xla=False to skip the wait."
            )
