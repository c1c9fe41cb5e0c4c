"""The tests' undecomposed model and its Ipopt, for the benchmarks."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))

from support.ipopt import BORDER, Undecomposed, ipopt_options, solve_with_ipopt

__all__ = ["BORDER", "Undecomposed", "ipopt_options", "solve_with_ipopt"]
