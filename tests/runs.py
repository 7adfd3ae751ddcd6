"""Models and runs that other processes import by name."""

import os
import time
from concurrent import futures

import deepxde as dde
import numpy as np
import stored
from problems import growth_model, use_float
from scripts import Fourier, rod

import deepxde_misspec as dm

# For each method, the tasks that `sample` hands to an executor, and the units in each.
SIZES = {"ensemble": (6, 1), "hmc": (4, 50)}


def build(trap=None):
    """The same model in every process. With `trap`, the first worker to build it hangs."""
    if trap is not None and os.getpid() != trap[0]:
        try:
            trap[1].symlink_to(str(os.getpid()))
            time.sleep(900)
        except FileExistsError:
            pass
    model = stored.model()
    model.data.replace_with_anchors(np.linspace(0, 1, 25)[:, None])
    return model


def sample(method, model, **options):
    if method == "ensemble":
        return dm.ensemble(model, 6, progress=False, **options)
    return dm.hmc(model, 60, 2, warmup=40, progress=False, **options)


def stall(method, checkpoint):
    """Start a run that finishes two tasks and then never ends."""

    class Stalling(futures.ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments) if self.submitted <= 2 else futures.Future()

    use_float("float64")
    with Stalling(1) as executor:
        sample(method, build(), checkpoint=checkpoint, executor=executor)


def frozen_model(caller):
    """A model whose random features and collocation points are not the same in a worker."""
    net, away = Fourier(), os.getpid() != caller
    net.frequencies.assign(np.array([[0.5, 1, 1.5, 2]]) + 0.2 * away)
    anchors = np.array([[0.3 + 0.1 * away]], dde.config.real(np))
    return dm.correct(rod(net=net, anchors=anchors).model)


def unseeded_model():
    return growth_model(0.01, seed=None)
