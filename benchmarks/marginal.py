"""One column of ten million values."""

import numpy as np
import pyvinecopulib as pv
from KDEpy import FFTKDE

import copulorpe as cl
from benchmarks.common import compare, fastest, simulated


def main():
    x = np.ascontiguousarray(simulated(10_000_000, 2)[:, 1])
    ours = fastest(lambda: cl.fit_marginal(x))[0]
    compare("against numpy.histogram", ours, fastest(lambda: np.histogram(x))[0])
    compare("against KDEpy, Silverman's rule", ours, fastest(lambda: FFTKDE(bw="silverman").fit(x).evaluate())[0])
    compare("against KDEpy, Sheather-Jones", ours, fastest(lambda: FFTKDE(bw="ISJ").fit(x).evaluate(), 1)[0])
    compare("against Kde1d", ours, fastest(lambda: pv.core.Kde1d().fit(x), 1)[0])
