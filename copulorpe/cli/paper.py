"""Rerun the simulation study of the LOrPE paper, and print our results beside the published ones."""

import argparse
from pathlib import Path

from copulorpe.base.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables",
        nargs="*",
        metavar="TABLE",
        help="any of: oracle (the best bandwidth and degree), non-oracle (each method's own rule, and our default), "
        "cv (LSCV and RLCV against the oracle), alpha (RLCV's regularisation); default: all",
    )
    parser.add_argument("--quick", action="store_true", help="few samples and a coarse search: one minute, not ten")
    parser.add_argument(
        "--replicates", type=int, metavar="N", help="samples for each value outside the oracle table (the paper: 1000)"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the simulated samples (default: 0)")
    parser.add_argument("-o", "--output", type=Path, metavar="CSV", help="also write each value and its standard error")


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from copulorpe.base.files import atomic_path
    from copulorpe.paper.report import format_table
    from copulorpe.paper.study import TABLES, choose_effort, run_tables

    # Checked first, so that a slip does not cost the whole run.
    if args.output and (args.output.is_dir() or not args.output.parent.is_dir()):
        raise InputError(f"cannot write {args.output}; name a file in a folder that exists")
    done = []
    for results in run_tables(args.tables or TABLES, choose_effort(args.quick, args.replicates), args.seed):
        print(format_table(results), end="\n\n", flush=True)
        done.append(results)
        if args.output:
            with atomic_path(args.output) as scratch:
                pd.concat(done).to_csv(scratch, index=False)
