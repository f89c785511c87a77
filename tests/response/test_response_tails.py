"""The far tails of a response, and narrow regions."""

import numpy as np
import pytest
from scipy import stats

import copulorpe as cl


def test_the_power_tail_of_a_crystal_ball_above_a_threshold(tmp_path):
    rng = np.random.default_rng(0)
    shape = stats.crystalball(2, 4, loc=1, scale=0.06)
    gen = 50 * 20 ** rng.random(40_000)
    reco = gen * shape.ppf(rng.random(len(gen)))
    cl.fit_response({"pt_gen": gen[reco > 30], "pt_reco": reco[reco > 30]}, threshold=30).save(tmp_path / "model.nc")
    model = cl.load(tmp_path / "model.nc")
    for cut in (0.8, 0.7, 0.55):
        below = model.cdf({"pt_gen": gen[:500], "pt_reco": cut * gen[:500]}, observed=False).mean()
        counted = np.sum((reco > 0) & (reco < cut * gen))
        assert len(gen) * below == pytest.approx(counted, abs=2 * np.sqrt(counted))


def test_a_narrow_band_on_one_side_whose_loss_depends_on_pt():
    rng = np.random.default_rng(0)
    gen = 20 * 50 ** rng.random(15_000)
    eta = rng.uniform(-3, 3, len(gen))
    reco = gen * (1 - (np.abs(eta - 1.5) < 0.15) * 1.2 / np.sqrt(gen)) * (1 + 0.06 * rng.normal(size=len(gen)))
    model = cl.fit_response({"pt_gen": gen, "pt_reco": reco, "eta": eta}, given=["eta"], threshold=0)
    pt = np.array([25.0, 100.0, 800.0])
    assert model.ppf(0.5, {"pt_gen": pt, "eta": 1.5}) / pt == pytest.approx(1 - 1.2 / np.sqrt(pt), abs=0.02)
    for outside in (-1.5, 1.1, 1.9):
        assert model.ppf(0.5, {"pt_gen": pt, "eta": outside}) / pt == pytest.approx(1, abs=0.01)
