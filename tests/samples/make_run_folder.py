"""Has the installed coopt write sample run folders: python make_run_folder.py FOLDER...

Each folder holds a `model.py`, which gives the `problem`, its `optimum`, further `keywords` for
`solve`, and `stop(row)`. The run that `stop` ends goes into `run/`, and the objectives of an
uninterrupted run into `uninterrupted.json`. A sample is never made again: add one beside it.
"""

import json
import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

from coopt import solve


def killed(model, keywords):
    if (child := os.fork()) == 0:

        def die(row):
            if model["stop"](row):
                os.kill(os.getpid(), signal.SIGKILL)

        solve(model["problem"], run_dir="run", callback=die, **keywords)
    os.waitpid(child, 0)


def apart(model):
    """Each worker's folder has its discipline's name. The run stops after three iterations."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    names = [discipline.name for discipline in model["problem"].disciplines]
    commands = [
        f"coordinator --bind {address} --expect {len(names)} --run-dir run --max-iterations 3",
        *(f"worker model.py --connect {address} --discipline {n} --run-dir {n}" for n in names),
    ]
    for process in [
        subprocess.Popen([sys.executable, "-m", "coopt", *c.split()]) for c in commands
    ]:
        process.wait()


for folder in [Path(argument).resolve() for argument in sys.argv[1:]]:
    os.chdir(folder)
    if Path("run").exists():
        sys.exit(f"{folder} has been made already")
    model = runpy.run_path(str(folder / "model.py"))
    keywords = {"workers": 0, **model["keywords"]}
    whole = solve(model["problem"], **keywords)
    Path("uninterrupted.json").write_text(json.dumps([row["objective"] for row in whole.history]))
    print(folder.name, whole.status, whole.objective, whole.iterations)
    if folder.name.endswith("killed"):
        killed(model, keywords)
    elif folder.name.endswith("apart"):
        apart(model)
    elif solve(model["problem"], run_dir="run", callback=model["stop"], **keywords).success:
        print("  it was never stopped")
