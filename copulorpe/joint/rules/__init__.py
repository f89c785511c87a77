"""Rules that held in every row of a table: derived columns, and orders between columns.

The copula is fitted to the free columns, which are those that no rule derives. One mechanism does the rest: each
`Rule` says which rows break it, and narrows the `Bounds` on its columns by what is known of the others. Start reading
at `rule.py`. `finding.py` finds the rules, and `density.py` joins them to the density of the free columns.
"""
