"""What a fit chose, as a few lines of text, as attributes and as a Dataset."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.deferred import xr
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.filters import degrees_of_freedom
from copulorpe.smoothing.options import Smoothing
from copulorpe.smoothing.selection import Scan
from copulorpe.storage.records import stored


@stored("choice")
@dataclass(frozen=True, eq=False)
class Choice:
    """The share of each start in a fit, and the scan for the correction of the leading one.

    `unit` is the length, in the units in which bandwidths are reported, of the unit interval.
    """

    starts: dict[str, float]
    scan: Scan
    unit: float = 1.0

    @property
    def bandwidth(self) -> tuple[float, ...]:
        return tuple((self.scan.best[0] * self.unit).tolist())

    @property
    def degree(self) -> tuple[float, ...]:
        return tuple(self.scan.best[1].tolist())

    def degrees_of_freedom(self, options: Smoothing) -> float:
        bandwidth = self.scan.best[0].tolist()
        cells = [int(np.clip(16 / h, 256, 1024)) for h in bandwidth]
        return degrees_of_freedom(options, bandwidth, self.degree, cells)

    @property
    def leading_starts(self) -> str:
        ranked = sorted(self.starts.items(), key=lambda item: -item[1])
        if ranked[0][1] > 0.995:
            return ranked[0][0]
        return ", ".join(f"{name} {share:.0%}" for name, share in ranked[:3] if share >= 0.02)

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "start": self.leading_starts,
            "criterion": self.scan.criterion,
            "bandwidth": _one_or_each(self.bandwidth),
            "degree": _one_or_each(self.degree),
        }

    def summary(self) -> list[str]:
        return [f"start: {self.leading_starts}", f"LOrPE: {self._correction()}"]

    def _correction(self) -> str:
        bandwidth, degree = (
            " x ".join(f"{v:.3g}" for v in np.atleast_1d(_one_or_each(values)))
            for values in (self.bandwidth, self.degree)
        )
        chosen, criterion = f"bandwidth {bandwidth}, degree {degree}", self.scan.criterion
        if self.scan.score.size == 1 and criterion != "plugin":
            return f"{chosen}, as given"
        if criterion != "average":
            return f"{chosen}, by {criterion}"
        if math.isinf(self.bandwidth[0]) and not any(self.degree):
            return "an average of corrections, led by the flat one"
        return f"{chosen}, averaged with others"

    def dataset(self) -> Any:
        """`score` is maximised, except for "lscv" and "plugin". Where windows of several shapes were
        tried, `bandwidth` is a window's narrowest, and the dimension `window` says which axis is wider."""
        scan, dims = self.scan, ("bandwidth", "degree", "window")
        narrowest, row = np.unique(scan.bandwidths.min(axis=1), return_inverse=True)
        labels = ["round" if min(h) == max(h) else f"wide on axis {np.argmax(h)}" for h in scan.bandwidths]
        windows, layer = np.unique(labels, return_inverse=True)
        score = np.full((len(narrowest), len(scan.degrees), len(windows)), np.nan)
        share = np.zeros_like(score)
        score[row, :, layer], share[row, :, layer] = scan.score, scan.share
        variables = {
            "score": (dims, score, {"long_name": scan.criterion}),
            "share": (dims, share),
            "start_share": ("start", list(self.starts.values())),
        }
        coords = dict(zip(dims, (narrowest * self.unit, scan.degrees[:, 0], windows)), start=list(self.starts))
        dataset = xr.Dataset(variables, coords, self.settings)
        return dataset if len(windows) > 1 else dataset.squeeze("window", drop=True)


def pooled_shapes(parts: Sequence[Mapping[str, float]], shares: Array) -> dict[str, float]:
    """The share of each named shape in a mix of starts, each itself a mix of shapes."""
    pooled: dict[str, float] = {}
    for shapes, share in zip(parts, shares):
        for name, part in shapes.items():
            pooled[name] = pooled.get(name, 0.0) + float(share * part)
    return {name: share for name, share in pooled.items() if share > 1e-3}


def _one_or_each(values: tuple[float, ...]) -> Any:
    return values[0] if len(set(values)) == 1 else list(values)
