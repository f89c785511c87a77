"""Running a command on a dask.distributed cluster."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from copulorpe.errors import InputError, require


def add_scheduler_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="compute on this dask.distributed cluster, whose workers have copulorpe and see the same files",
    )


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Within this block, dask computes on the cluster at `address`, if there is one."""
    if address is None:
        yield
        return
    distributed = require("distributed", "distributed", "--scheduler")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a scheduler at {address} ({error}); start it, or check the address") from error
    with client:
        yield
