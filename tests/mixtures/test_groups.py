"""Rare labels and many small groups keep their own values."""

import numpy as np
import pytest
from scipy import stats

import copulorpe as cl
from copulorpe.mixtures.boxes import Boxes
from copulorpe.mixtures.em import improve
from copulorpe.mixtures.groups import label_mixture, with_rare_labels
from copulorpe.mixtures.sample import Sample
from copulorpe.mixtures.start import k_means_start
from copulorpe.variables.axes import Categories


def labelled(z, labels):
    edges = np.r_[0, np.cumsum(np.bincount(labels))] / len(labels)
    boxes = Boxes(np.c_[z, edges[labels]], np.c_[z, edges[labels + 1]])
    return Sample(boxes, (boxes.low + boxes.high) / 2, np.ones(len(z)), (Categories(edges),))


def test_many_small_groups_get_the_random_effects_prediction():
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(600), 4)
    z = rng.uniform(-1, 1, 600)[labels] + rng.normal(0, 0.8, 2400)
    mixture = label_mixture(labelled(z[:, None], labels), 0, 120)
    gain = (1 / 3) / (1 / 3 + 0.64 / 4)
    assert np.median(np.abs(mixture.means[:, 0] - gain * z.reshape(-1, 4).mean(axis=1))) < 0.03
    assert np.median(mixture.covariances) == pytest.approx(0.64 + (1 - gain) / 3, rel=0.08)


@pytest.mark.parametrize("shift", [0, 5])
def test_only_a_misplaced_rare_label_is_mended_and_the_margin_stays(shift):
    rng = np.random.default_rng(0)
    labels = np.r_[np.zeros(6, int), rng.integers(1, 3, 994)]
    sample = labelled(rng.normal(size=(1000, 3)) + np.outer(labels == 0, [shift, 0, 0]), labels)
    before = improve(k_means_start(sample, 1, 12, rng), sample, 1.0, 4, rng)
    after = with_rare_labels(before, sample)
    assert (after is before) == (shift == 0)
    np.testing.assert_allclose(after.heights @ after.weights, before.heights @ before.weights)
    np.testing.assert_allclose(after.cells.widths @ after.heights, 1)
    assert np.average(after.means[:, 0], weights=after.heights[0] * after.weights) == pytest.approx(shift, abs=1.3)


def test_a_rare_label_keeps_its_values_in_a_wide_table():
    rng = np.random.default_rng(1)
    label = np.r_[["fraud"] * 5, rng.choice(["a", "b"], 795)]
    table = dict(zip("uvy", rng.normal(size=(3, 800)) + rng.normal(size=800)), label=label)
    table["y"] += 10 * (label == "fraud")
    model = cl.fit(table, kinds="auto", structure="mixture")
    assert model.conditional({"label": "fraud"}, columns=["y"]).median() == pytest.approx(10, abs=2.5)


def test_hundreds_of_small_groups_keep_their_values():
    rng = np.random.default_rng(2)
    shops, means = np.repeat(np.arange(200), 6), rng.normal(0, 3, 200)
    names = np.char.add("shop ", np.arange(200).astype(str))
    table = {"shop": names[shops], "y": means[shops] + rng.normal(size=1200), "x": rng.normal(size=1200)}
    model = cl.fit(table, kinds="auto", structure="mixture")
    medians = np.asarray(model.conditional({"shop": names}, columns=["y"]).median())
    assert stats.tstd(medians - means) < 0.65
