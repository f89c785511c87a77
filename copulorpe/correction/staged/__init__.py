"""The correction of a start that varies with predictors, as a product of LOrPE stages on the start's normal scores.

    grid = Grid.of(some_scores, effective_size)
    comparison = fit_comparison(grid.count(all_scores), grid)
    corrections = comparison.at(predictors)

The jet response and the fit of one column given others share it.
"""

from copulorpe.correction.staged.comparison import Comparison, Corrections
from copulorpe.correction.staged.counting import Grid, Scores, Tally
from copulorpe.correction.staged.stages import fit_comparison

__all__ = ["Comparison", "Corrections", "Grid", "Scores", "Tally", "fit_comparison"]
