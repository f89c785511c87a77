"""Rerun the simulation study of the LOrPE paper, and print our results beside the published ones."""

import argparse

import copulorpe as cl
from copulorpe.cli.flags import output_path
from copulorpe.cli.outputs import check_outputs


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
    parser.add_argument(
        "-o", "--output", type=output_path, metavar="FILE", help="also write the values, as CSV or another table"
    )


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from copulorpe.paper.report import format_table
    from copulorpe.paper.study import TABLES, choose_effort, run_tables

    check_outputs([], table=args.output)
    done = []
    for results in run_tables(args.tables or TABLES, choose_effort(args.quick, args.replicates), args.seed):
        print(format_table(results), end="\n\n", flush=True)
        done.append(results)
        if args.output:
            cl.write_table(pd.concat(done, ignore_index=True), args.output)
