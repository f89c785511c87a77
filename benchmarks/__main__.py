"""Run the benchmarks, each in a process of its own so that its peak memory is its own."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

# Every module of this folder that has a `main` is a section.
SECTIONS = sorted(
    path.stem for path in Path(__file__).parent.glob("[!_]*.py") if "\ndef main(" in path.read_text(encoding="utf-8")
)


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
