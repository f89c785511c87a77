import dask.dataframe as dd
import numpy as np
import pytest

import copulorpe as cl


def chance(eta):
    return 0.1 + 0.04 * np.abs(eta) ** 2 / 4


@pytest.fixture(scope="module")
def jets():
    """A normal response, but for the jets whose reco is a copy of gen, or half of it."""
    rng, n = np.random.default_rng(0), 30_000
    gen, eta, kind = np.exp(rng.uniform(np.log(10), np.log(200), n)), rng.uniform(-4, 4, n), rng.random(n)
    response = np.select([kind < chance(eta), kind > 0.95], [1, 0.5], rng.normal(1.05, 0.15, n))
    table = dd.from_dict({"pt_reco": gen * response, "pt_gen": gen, "eta_gen": eta}, npartitions=3)
    return table[table.pt_reco >= 15]


@pytest.mark.parametrize("lazy", [False, True])
def test_point_masses_are_modelled_with_their_dependence(jets, lazy, tmp_path):
    with pytest.warns(cl.CopulorpeWarning, match="point mass at 0.5, 1"):
        fitted = cl.fit_response(jets if lazy else jets.compute(), given="eta_gen", threshold=15, bootstrap=2)
    fitted.save(tmp_path / "response.nc")
    model, eta = cl.load(tmp_path / "response.nc"), np.array([0.0, 3.0])
    at = {"pt_gen": 70.0, "eta_gen": eta}
    jump = model.cdf({**at, "pt_reco": 70.0}) - model.cdf({**at, "pt_reco": 69.9999})
    np.testing.assert_allclose(jump, chance(eta), atol=0.02)
    np.testing.assert_allclose(model.pdf({**at, "pt_reco": 70.0}), jump, atol=1e-4)

    smeared = model.smear({"pt_gen": np.full(20_000, 20.0), "eta_gen": 0.0}, rng=0) / 20
    assert [np.mean(smeared == 1), np.mean(smeared == 0.5)] == pytest.approx([0.1, 0.05], abs=0.025)
    rest = smeared[~np.isin(smeared, [0.5, 1])]
    assert [rest.mean(), rest.std()] == pytest.approx([1.05, 0.15], abs=0.01)
    assert model.smear({"pt_gen": np.full(2000, 20.0), "eta_gen": 0.0}, rng=0, observed=True).min() >= 15
    assert float(model.summary({"pt_gen": [70], "eta_gen": [0]}).response_mean[0, 0]) == pytest.approx(1.0175, abs=0.02)


@pytest.mark.filterwarnings("error::copulorpe.CopulorpeWarning")
def test_rounded_columns_that_agree_by_chance_are_no_atom():
    table = cl.simulate_jets(4000, rng=0).to_dataframe().round({"pt_reco": 1, "pt_gen": 1})
    assert not cl.fit_response(table, threshold=14.9).settings["atoms"]
