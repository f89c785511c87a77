"""Models of one column given the others, and chains of them."""

RECORDS: dict[str, dict[str, str]] = {
    "conditional_density": {
        "law": "The distribution of the target.",
        "reach": "How far the rows reached.",
        "leading": "The places of the predictors that matter, from the first down.",
        "given": "The names of the predictors, in the table's order.",
        "gain": "The nats a left-out row by which the start beat the marginal.",
    },
    "direct_law": {
        "marginal": "The target's marginal, whose normal scores the start works on.",
        "predictors": "The predictors. Other records name them by their places here.",
        "start": "The start.",
        "correction": "The correction, or null.",
    },
    "predictor": {
        "name": "The column's name.",
        "units": "The column's units, or empty text.",
        "coding": "What the numbers stand for.",
        "extent": "An interval a little wider than the data.",
        "period": "The two ends of the period, or null.",
        "has_gaps": "Whether networks have a feature that marks a gap.",
        "knots": "Some quantiles, or none if the predictor says nothing.",
        "scores": "The standardised normal score at each knot.",
        "labels": "The codes of the labels that have features of their own.",
        "centre": "The median.",
        "reach": "The distance from the centre beyond which an asinh draws values in.",
        "tamed_mean": "The mean of that asinh.",
        "tamed_spread": "The standard deviation of that asinh.",
    },
    "predictor_reach": {
        "columns": "The places of some predictors.",
        "whitening": "The matrix that makes their normal scores uncorrelated.",
        "farthest": "The squared length of the whitened scores of the farthest rows.",
    },
    "conditional_start": {
        "parts": "Networks and mixtures.",
        "shares": "Their weights. What these leave of 1 goes to the marginal.",
        "folds": "The number of members in each part.",
    },
    "target_scale": {
        "name": "What the scale is, in words.",
        "scores": "Increasing normal scores of the target.",
        "values": "The scale's values there, joined by monotone cubics.",
    },
    "network_start": {
        "inputs": "What the networks see.",
        "outputs": "What their outputs mean.",
        "layers": "The weights of the hidden layers, the last layer and the linear path, each with the members first.",
    },
    "network_inputs": {
        "columns": "The places of the predictors that are seen.",
        "detailed": "The places of those whose ranks' cosines are seen too.",
        "frequencies": "The frequencies of those cosines.",
    },
    "curve_outputs": {"scale": "The scale on which the outputs describe Johnson curves.", "curves": "How many."},
    "label_outputs": {"edges": "The levels between which each label lies. The outputs are the labels' logits."},
    "mixture_start": {
        "columns": "The places of the predictors that are the mixtures' first coordinates.",
        "by_rank": "Whether those coordinates are normal scores, and not tamed values.",
        "scale": "The scale of the last coordinate, which is the target.",
        "mixtures": "A Student mixture for each fold.",
    },
    "chain_copula": {
        "names": "The columns' names.",
        "order": "The positions of the columns, in the order in which each is given those before it.",
        "links": "What each column offers to the network and takes from it, in that order.",
        "layers": "The weights of the masked network: the hidden layers, the last layer and the linear path.",
        "correlations": "Those of the links' coordinates, which steer simulated paths.",
        "axes": "Each column's axis if it is unordered, and else null.",
    },
    "stepped_link": {"edges": "The levels between which each label or value lies."},
    "smooth_link": {"scale": "The scale on which the column has Johnson curves.", "curves": "How many."},
    "conditional_correction": {
        "columns": "The places of the predictors that follow the start's centre among the comparison's.",
        "comparison": "The comparison density of the start's levels.",
    },
}
