"""The one greedy loop that multiplies a start by factors. It is forward stagewise fitting, as in boosting."""

from collections.abc import Callable, Sequence
from typing import TypeVar

Model = TypeVar("Model")
Place = TypeVar("Place")


def add_factors(
    model: Model,
    propose: Callable[[Model, Sequence[Place], Sequence[Place]], Place | None],
    attempt: Callable[[Model, Place], Model | None],
    *,
    most: float = float("inf"),
    patience: float = float("inf"),
) -> Model:
    """Add one factor after another, each fitted to what the earlier ones left.

    Parameters
    ----------
    propose : callable
        Takes the model so far, the places that got a factor, and the places that were refused one. It gives the next
        place to try, or None to stop. `in_turn` makes one from a list.
    attempt : callable
        Gives the model with one more factor at a place, or None if that does not earn enough.
    most : int, optional
        The most factors that are added.
    patience : int, optional
        The search ends after so many refusals in a row.

    Examples
    --------
    >>> add_factors(1, in_turn([2, 3, 5, 7]), lambda total, factor: total * factor if factor != 3 else None, most=2)
    10
    """
    accepted: list[Place] = []
    refused: list[Place] = []
    refusals_in_a_row = 0
    while len(accepted) < most and refusals_in_a_row < patience:
        place = propose(model, accepted, refused)
        if place is None:
            break
        improved = attempt(model, place)
        if improved is None:
            refused.append(place)
            refusals_in_a_row += 1
        else:
            model = improved
            accepted.append(place)
            refusals_in_a_row = 0
    return model


def in_turn(places: Sequence[Place]) -> Callable[[object, Sequence[Place], Sequence[Place]], Place | None]:
    """Propose each of the places once, in this order."""

    def propose(model: object, accepted: Sequence[Place], refused: Sequence[Place]) -> Place | None:
        tried = len(accepted) + len(refused)
        return places[tried] if tried < len(places) else None

    return propose
