"""The edits of a PDE. The page on a PDE has a missing loss among the quick tests."""

import pickle

import numpy as np
import pde_mechanisms
import pytest

import deepxde_misspec as dm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:In the backtest")]


def test_a_column_of_tracer_gets_its_immobile_pool(tmp_path):
    diagnosis = dm.diagnose(model := pde_mechanisms.column(1), progress=False)
    first = diagnosis.hypotheses[0]
    assert diagnosis.misspecified and first.kinds == ("state",)
    rates = [first.parameters[name].mean for name in ("to_pool", "from_pool")]
    assert rates == pytest.approx([pde_mechanisms.TO_POOL, pde_mechanisms.FROM_POOL], rel=0.15)
    places, times = np.array([0.6]), np.array([0.4, 1.0])
    forecast = dm.simulate(first, model.data, draws=4, progress=False)
    found = forecast.predict([[0.6, 0.4], [0.6, 1.0]]).mean[:, 0]
    np.testing.assert_allclose(found, pde_mechanisms.tracer(places, times)[0], atol=0.01)
    diagnosis.hypotheses.save(tmp_path / "file")
    assert dm.load(tmp_path / "file")[0].equations == first.equations
    assert str(pickle.loads(pickle.dumps(diagnosis))) == str(diagnosis)


def test_a_column_without_a_pool_is_not_rejected():
    assert not dm.diagnose(pde_mechanisms.column(1, 0.0), progress=False).misspecified
