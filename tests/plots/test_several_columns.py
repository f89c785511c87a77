import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy import stats

import copulorpe as cl
from copulorpe import plots

NAMES = ["$a$ b", "=c/d", "_é"]
COVARIANCE = np.array([[1, 0.8, -0.5], [0.8, 1, -0.4], [-0.5, -0.4, 1]])
GAUSSIAN = {"marginal_options": {"start": "normal"}, "copula_options": {"start": "gaussian"}}


def normals(n, seed):
    return pd.DataFrame(np.random.default_rng(seed).multivariate_normal([0, 0, 0], COVARIANCE, n), columns=NAMES)


@pytest.fixture(scope="module")
def fits():
    return {structure: cl.fit(normals(10_000, 0), structure=structure, **GAUSSIAN) for structure in ("tensor", "vine")}


def contours(ax):
    return [drawn for drawn in ax.collections if isinstance(drawn, ContourSet) and not drawn.filled]


def test_importing_the_package_loads_no_matplotlib():
    code = "import sys, copulorpe; copulorpe.fit; copulorpe.load; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("structure", ["tensor", "vine"])
def test_contours_of_a_normal_are_its_ellipses(fits, structure):
    axes = plots.corner(fits[structure], levels=(0.5, 0.9))
    for row, column in ((1, 0), (2, 0), (2, 1)):
        precision = np.linalg.inv(COVARIANCE[np.ix_([column, row], [column, row])])
        for share, contour in zip((0.5, 0.9), contours(axes[row, column]), strict=True):
            points = contour.get_paths()[0].vertices
            radii = np.sqrt(np.einsum("ij,jk,ik->i", points, precision, points))
            np.testing.assert_allclose(radii, stats.chi.ppf(share, 2), rtol=0.09)


def test_columns_are_picked_from_bare_or_lazy_data_and_names_are_literal(fits):
    data, given = normals(300, 1), Figure().subplots(2, 2)
    axes = plots.corner(fits["tensor"], data.to_numpy(), columns=NAMES[::-2], limits={"_é": (-9, None)}, axes=given)
    assert (axes == given).all() and axes[1, 0].get_xlim()[0] == -9
    np.testing.assert_array_equal(axes[1, 0].collections[0].get_offsets(), data[NAMES[::-2]])
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("_é", r"\$a\$ b")
    lazy = plots.corner(fits["tensor"], normals(9000, 1).to_xarray().chunk(2000), columns=NAMES[:2])
    assert lazy[1, 0].collections[0].get_array().sum() == pytest.approx(1, abs=0.005)


def test_an_atoms_bars_show_the_other_column_given_it():
    rng = np.random.default_rng(0)
    zero = rng.random(4000) < 0.4
    data = {"x": np.where(zero, 0, rng.gamma(4, size=4000)), "y": rng.normal(np.where(zero, -2, 1))}
    model = cl.fit(data, atoms={"x": [0]})
    ax = plots.corner(model, data, levels=[0.8])[1, 0]
    ((_, low), (_, high)), *others = ax.collections[-1].get_segments()
    np.testing.assert_allclose([low, high], stats.norm.interval(0.8, -2), atol=0.2)
    assert not others
    inside = contours(ax)[0].get_paths()[0].contains_points(np.column_stack([data["x"], data["y"]])[~zero])
    assert inside.mean() == pytest.approx(0.8, abs=0.03)
    noise = stats.kstwo.ppf(0.99, 4000)
    assert max(np.abs(line.get_ydata()).max() for line in plots.calibration(model, data).lines[1:]) < noise


@pytest.mark.parametrize("scale", ["normal", "uniform"])
def test_copula_contours_lie_at_the_gaussian_copulas_heights(fits, scale):
    (contour,) = contours(plots.copula(fits["tensor"], normals(200, 1), columns=NAMES[::2], scale=scale))
    truth, errors = stats.multivariate_normal(cov=COVARIANCE[::2, ::2]), []
    for height, path in zip(contour.levels, contour.get_paths()):
        z = path.vertices if scale == "normal" else stats.norm.ppf(path.vertices)
        z = z[np.abs(z).max(axis=1) < 2]
        errors += list(
            truth.pdf(z).reshape(-1) / (1 if scale == "normal" else stats.norm.pdf(z).prod(axis=1)) / height - 1
        )
    assert len(errors) > 500 and np.mean(np.abs(errors)) < 0.06


def test_calibration_tells_a_right_model_from_wrong_ones(fits):
    def departures(data, **options):
        ax = plots.calibration(fits["vine"], data, **options)
        assert ax.patches[0].get_height() / 2 == pytest.approx(stats.kstwo.ppf(0.95, 500), rel=0.02)
        return np.array([np.abs(line.get_ydata()).max() for line in ax.lines[1:]]) / (ax.patches[0].get_height() / 2)

    new = normals(500, 1)
    shuffled = new.apply(np.random.default_rng(0).permutation)
    # A right model's curve leaves the band 5% of the time, and 1.3 times the band 0.4% of the time.
    assert departures(new).max() < 1.3
    assert departures(shuffled, conditional=False).max() < 1.3 < departures(shuffled).max()
    assert departures(new + 0.5, conditional=False).min() > 2


def test_a_vines_selection_is_by_pair(fits):
    vine = fits["vine"].copula
    with pytest.raises(cl.InputError, match="choose one"):
        plots.selection(vine)
    pair = str(vine.selection["pair"].values[1])
    score = vine.selection["score"].sel(pair=pair)
    best = score.max("window") if "window" in score.dims else score
    assert plots.selection(vine, pair=pair).images[0].get_array().max() == pytest.approx(float(best.max() - best.min()))


def test_a_wide_model_shows_its_first_columns(fits, monkeypatch):
    monkeypatch.setattr("copulorpe.plots.joint.MOST_COLUMNS", 1)
    with pytest.warns(cl.CopulorpeWarning, match="first 1 of 3"):
        assert plots.corner(fits["tensor"]).shape == (1, 1)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda model: plots.corner(model, columns=["nothing"]), "unknown column"),
        (lambda model: plots.corner(model, scales={"nothing": "log"}), "unknown column"),
        (lambda model: plots.corner(model, levels=[68]), "between 0 and 1"),
        (lambda model: plots.corner(model, axes=Figure().subplots(2, 2)), "3 by 3"),
        (lambda model: plots.corner(model.copula), "a result of fit"),
        (lambda model: plots.copula(model), "two columns"),
        (lambda model: plots.selection(model), "model.copula"),
    ],
)
def test_bad_requests_are_refused(fits, draw, cause):
    with pytest.raises(cl.InputError, match=cause):
        draw(fits["tensor"])
