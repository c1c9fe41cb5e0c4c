"""`coopt worker`: a worker started apart, which keeps its local variables to itself."""

import logging
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import TextIO

from coopt.cli import SUCCESS, exit_code, sharing
from coopt.cli.targets import load_problem
from coopt.discipline_worker.checkpointing import CheckpointedWorker
from coopt.discipline_worker.responder import Responder
from coopt.discipline_worker.serving import serve
from coopt.discipline_worker.worker_folder import stored_results, worker_name
from coopt.launch.channels import check_protection
from coopt.problem import link_limits
from coopt.protocol import keys
from coopt.protocol.addresses import Address
from coopt.protocol.catalogues import has_choices
from coopt.protocol.line import Line
from coopt.protocol.text import listed, printable
from coopt.vocabulary import CODEC

logger = logging.getLogger("coopt")


def worker(options: Namespace, output: TextIO) -> int:
    address = Address.parse(options.connect)
    check_protection(address, options.keys, options.insecure)
    first, stride = sharing.parse_share(options.share or "0/1")
    here = Path.cwd()  # before a model can change it
    problem = load_problem(options.targets, dict(options.set))
    disciplines = sharing.chosen(problem.disciplines, options.discipline)[first::stride]
    if not disciplines:
        logger.warning("the share %d/%d holds no discipline, so this worker ends", first, stride)
        return SUCCESS
    names = [discipline.name for discipline in disciplines]
    credentials = keys.credentials(names, options.keys) if options.keys else None
    run_dir = options.run_dir
    start = stored_results(run_dir) if run_dir else {}
    offered = options.offer
    worker = CheckpointedWorker(
        disciplines,
        run_dir,
        apart=True,
        start=start,
        offered=offered,
        eliminates=options.allow_elimination,
    )
    with closing(worker):
        for name in worker.undeclared(offered):
            logger.warning("%s: only an output with no role can be meant by it", name)
        worker.results_file = worker.results_file or here / f"coopt-{worker_name(names)}.json"
        responder = Responder(worker.answer, CODEC, listed(names), apart=True)
        responder.has_choices = any(map(has_choices, worker.declarations))
        responder.dear = worker.dear
        hello = responder.greeting(worker.hello(links=link_limits(problem)))
        try:
            with closing(Line(str(address), credentials)) as line:
                goodbye = serve(line, responder, hello, wait=options.wait)
        finally:
            if responder.goodbye is None:
                worker.save_results()
    code = exit_code(goodbye.status)
    level = logging.INFO if code == SUCCESS else logging.WARNING
    logger.log(level, "%s", printable(f"{goodbye.status}: {goodbye.message}"))
    if worker.has_saved:
        print(f"the local results of {listed(names)} are in {worker.results_file}", file=output)
    return code
