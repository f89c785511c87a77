"""Run the benchmarks, each in a process of its own so that its peak memory is its own."""

import argparse
import os
import platform
import subprocess
import sys

SECTIONS = "speed marginal wide tables prediction rows grids startup accuracy calibration coverage jets".split()  # noqa: SIM905


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    failures = 0
    for section in sections:
        print(f"\n== {section}", flush=True)
        code = f"from benchmarks.{section} import main; main()"
        failures += subprocess.run([sys.executable, "-W", "ignore", "-c", code]).returncode != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
