"""The default fit, logpdf and sample beside pyvinecopulib's fastest nonparametric vine."""

from functools import partial

import pyvinecopulib as pv

import copulorpe as cl
from benchmarks.common import compare, fastest, peer_settings, simulated


def main():
    sizes = [(1000, 2), (100_000, 2), (1_000_000, 2), (100_000, 5), (10_000, 10)]
    for rows, columns, structure in [(*size, s) for size in sizes for s in ("auto", "vine")[: 1 + (size[1] > 2)]]:
        x, shape = simulated(rows, columns), f"{rows:,} x {columns}, {structure}"
        ours, model = fastest(partial(cl.fit, x, structure=structure))
        theirs, peer = fastest(partial(pv.Vinedist.from_data, x, peer_settings()[0]), 3 if x.size < 300_000 else 1)
        compare(f"fit {shape}", ours, theirs)
        if rows == 100_000:
            compare(f"logpdf {shape}", *(fastest(partial(fit.logpdf, x))[0] for fit in (model, peer)))
            compare(f"sample {shape}", *(fastest(partial(fit.sample, rows))[0] for fit in (model, peer)))
