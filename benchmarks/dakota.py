"""Runs the analysis driver of examples/dakota, unchanged, under the real Dakota and under coopt.

    micromamba create -p DIR -c conda-forge dakota
    python benchmarks/dakota.py --dakota DIR/bin/dakota

Exits with 1 unless both reach the published optimum, with the driver's gradients and without.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import coopt

EXAMPLE = Path(__file__).parents[1] / "examples" / "dakota"
OPTIMUM = 17.0140173  # Hock and Schittkowski's problem 71
AGREEMENT = 1e-6


def under_dakota(executable, folder, gradients):
    study = folder / "study.in"
    if not gradients:
        differences = "numerical_gradients fd_step_size 1e-7"
        study.write_text(study.read_text().replace("analytic_gradients", differences))
    run = subprocess.run(
        [executable, study], cwd=folder, capture_output=True, text=True, check=True
    )
    objective = re.search(r"Best objective function\s*=\s*(\S+)", run.stdout)
    runs = re.search(r"evaluation summary: \d+ total \((\d+) new", run.stdout)
    return float(objective[1]), int(runs[1])


def under_coopt(folder, gradients):
    study = folder / "study.toml"
    if not gradients:
        study.write_text(study.read_text().replace(", gradients = true", ""))
    result = coopt.solve(coopt.Problem([coopt.load(study)]), workers=0)
    objective = result.objective if result.success else float("nan")
    return objective, result.evaluations["study"]["function"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dakota", default="dakota", help="Dakota's executable")
    executable = shutil.which(parser.parse_args().dakota)
    if executable is None:
        parser.error("Dakota was not found: install it from conda-forge, and give --dakota")
    print("gradients    Dakota (OPT++)  runs   coopt          runs   ratio of runs")
    agreed = True
    for gradients in (True, False):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(shutil.copytree(EXAMPLE, Path(scratch) / "study"))
            theirs, their_runs = under_dakota(Path(executable).absolute(), folder, gradients)
            ours, our_runs = under_coopt(folder, gradients)
        source = "the driver's" if gradients else "differenced"
        print(
            f"{source:12} {theirs:<14.8f} {their_runs:5}   {ours:<13.8f} {our_runs:5}   "
            f"{our_runs / their_runs:.2f}"
        )
        agreed &= all(abs(found / OPTIMUM - 1) <= AGREEMENT for found in (theirs, ours))
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
