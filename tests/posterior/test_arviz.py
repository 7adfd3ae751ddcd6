"""`to_arviz`, opened by whichever ArviZ is installed."""

import arviz
import numpy as np
import pytest
from decays import TIMES, measurements, run_of

import deepxde_misspec as dm


@pytest.mark.filterwarnings("ignore:HMC has not converged")
def test_arviz_takes_the_chains_and_their_statistics(tmp_path):
    model = run_of(TIMES[1], measurements()[1], dm.Parameter("k", 2.0), 0.02)
    posterior = dm.hmc(model, 60, 2, warmup=60, xla=False, progress=False)
    posterior.save(tmp_path / "posterior")
    for own in (posterior, dm.load(tmp_path / "posterior", model)):
        tree = own.to_arviz([1.0, 2.0])
        assert dict(tree.posterior["k"].sizes) == {"chain": 2, "draw": 60}
        assert tree.sample_stats["diverging"].shape == (2, 60)
        assert 0.3 < float(tree.sample_stats["acceptance_rate"].mean()) <= 1
        summary = arviz.summary(tree, round_to=8)
        assert float(summary.loc["k", "mean"]) == pytest.approx(own.parameters["k"].mean, rel=1e-5)
    assert np.size(arviz.plot_trace(tree, var_names=["k"]))
