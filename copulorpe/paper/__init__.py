"""The estimators with which the LOrPE paper compares its own, and its simulation study. See docs/paper.md."""

from copulorpe.paper.bandwidth import sheather_jones
from copulorpe.paper.beta import beta_kernel
from copulorpe.paper.kernel import kde
from copulorpe.paper.likelihood import local_likelihood
from copulorpe.paper.series import orthogonal_series
from copulorpe.paper.study import run_study

__all__ = ["beta_kernel", "kde", "local_likelihood", "orthogonal_series", "run_study", "sheather_jones"]
