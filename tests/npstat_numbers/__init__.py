"""A few of the numbers that NPStat 4.9.0 printed, for comparison with ours.

NPStat is the C++ library of Igor Volobouev, one of LOrPE's authors, under the MIT licence. Each file here gives its
inputs and its conventions.
"""

import json
from pathlib import Path


def read(name):
    return json.loads((Path(__file__).parent / f"{name}.json").read_text(encoding="utf-8"))
