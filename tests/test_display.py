from xml.etree import ElementTree

import numpy as np
import pytest

import copulorpe as cl

NAME, OTHER, LABEL = "<script>alert('x')</script>", 'R&D "$" in $', "<img src=x>"


@pytest.fixture(scope="module")
def model():
    x, y = np.random.default_rng(0).normal(size=(2, 100))
    return cl.fit({NAME: x, OTHER: x + y})


def parsed(model):
    return ElementTree.fromstring(model._repr_html_().replace("<br>", "<br/>"))


def test_names_and_labels_stay_text(model):
    labels = cl.fit_marginal({NAME: [LABEL, "b"] * 20}, kind="category")
    curve = cl.Johnson(name=NAME)
    for shown in (model, model.copula, model.marginals[NAME], model.conditional({OTHER: 0}), labels, curve):
        table = parsed(shown)
        assert {element.tag for element in table.iter()} <= {"table", "thead", "tbody", "tr", "th", "td", "br"}
        assert " ".join(table.itertext()).split() == repr(shown).split()
        assert NAME in "".join(table.itertext())
    assert LABEL in "".join(parsed(labels).itertext())


def test_a_joint_density_has_a_row_for_each_column_and_for_the_copula(model):
    headings = [cell.text for cell in parsed(model).findall("tbody/tr/th")]
    assert [text.startswith(name) for text, name in zip(headings, [NAME, OTHER, "copula"], strict=True)] == [True] * 3
