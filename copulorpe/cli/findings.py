"""What `score` prints of the places where rows depart from a model."""

from typing import Any

import copulorpe as cl

# The most significant window is always printed, and the others if their p is below this.
_SIGNIFICANT = 0.05


def departure_lines(model: Any, data: Any, weights: Any) -> list[str]:
    """A line for each departure. Like every line of `score`, it ends in a colon and a number."""
    found = cl.departures(model, data, weights=weights, rng=0)
    lines = []
    for rank, row in enumerate(found.to_dict("records")):
        if rank and row["p"] >= _SIGNIFICANT:
            break
        title = "departure" if row["p"] < _SIGNIFICANT else "no clear departure; the largest is"
        window = " and ".join(map(_side, row["columns"], row["low"], row["high"]))
        counts = f"{_count(row['observed'])} observed, {_count(row['expected'])} expected"
        lines.append(f"{title} at {window}, {counts}, {row['sigma']:+.1f} sigma, p: {row['p']:.2g}")
    return lines


def _count(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


def _side(name: str, low: Any, high: Any) -> str:
    """One column's part of a window, as `--given` would take it."""
    if not isinstance(low, float):
        ends = ["" if end is None else str(end) for end in (low, high)]
    else:
        ends = _distinct_digits(low, high)
    return f"{name}={ends[0]}" if low == high else f"{name}={ends[0]}..{ends[1]}"


def _distinct_digits(low: float, high: float) -> list[str]:
    """The ends with four digits, or with as many as tell them apart. An infinite end is left empty."""
    digits = next((k for k in range(4, 17) if f"{low:.{k - 1}g}" != f"{high:.{k - 1}g}"), 15)
    return ["" if abs(end) == float("inf") else f"{float(f'{end:.{digits}g}'):.15g}" for end in (low, high)]
