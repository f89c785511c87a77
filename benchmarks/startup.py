"""What a new process pays, the first time and afterwards."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import fastest

FIRST_FIT = "import copulorpe as cl, numpy as np; x = np.random.rand(1000, 3); cl.fit(x).logpdf(x)"


def main():
    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments, repeats=3):
            command, environment = [sys.executable, *arguments], {**os.environ, "NUMBA_CACHE_DIR": cache}
            return fastest(lambda: subprocess.run(command, env=environment, capture_output=True, check=True), repeats)[
                0
            ]

        print(f"python alone                 {python('-c', 'pass'):6.2f} s")
        print(f"import copulorpe             {python('-c', 'import copulorpe'):6.2f} s")
        print(f"copulorpe --help             {python('-m', 'copulorpe', '--help'):6.2f} s")
        print(f"a small fit, compiling       {python('-c', FIRST_FIT, repeats=1):6.2f} s")
        print(f"a small fit, from the cache  {python('-c', FIRST_FIT):6.2f} s")
