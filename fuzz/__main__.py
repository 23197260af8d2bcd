"""Run fuzz targets, each in a process of its own, one after the other."""

import argparse
import multiprocessing
import os
import re
import sys
from functools import partial
from pathlib import Path

import atheris

from fuzz import checksum

WORK = Path(__file__).parents[1] / "build" / "fuzz"


def fuzz(name, target, seconds):
    """Ends the process."""
    options = [f"-max_total_time={seconds}", f"-max_len={target.longest}", "-len_control=20"]
    options += ["-timeout=20", "-print_final_stats=1", f"-artifact_prefix={WORK / name}."]
    atheris.Setup([sys.argv[0], *options, str(WORK / name)], target.run)
    atheris.Fuzz()


def child(name, target, seconds, log):
    with log.open("w") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    if name == "checksum":  # the sanitizers must be there when Python starts
        command = [sys.executable, "-m", "fuzz", "--sanitized", f"--seconds={seconds}"]
        os.execve(sys.executable, command, os.environ | checksum.sanitized(WORK))
    fuzz(name, target, seconds)


def holds(name, target, seconds):
    (WORK / name).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (WORK / name / f"seed-{number}").write_bytes(seed)
    log = WORK / f"{name}.log"
    process = multiprocessing.get_context("fork").Process(
        target=partial(child, name, target, seconds, log)
    )
    process.start()
    process.join()
    runs = re.findall(r"number_of_executed_units: (\d+)", log.read_text(errors="replace")) or [0]
    verdict = f"FAILED, see {log}" if process.exitcode else "ok"
    print(f"{name:20} {int(runs[0]):>10,} runs  {verdict}", flush=True)
    return not process.exitcode


def main():
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help="by default all")
    parser.add_argument("--seconds", type=int, default=20, help="for each target")
    parser.add_argument("--sanitized", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.sanitized:
        fuzz("checksum", checksum.TARGETS["checksum"], given.seconds)
    with atheris.instrument_imports(include=["gateway"]):
        from fuzz.table import TARGETS

        if unknown := set(given.targets) - TARGETS.keys():
            parser.error(f"no target {', '.join(sorted(unknown))}; there are {', '.join(TARGETS)}")
        chosen = {name: TARGETS[name] for name in given.targets} or TARGETS
        for target in chosen.values():
            for seed in target.seeds:
                target.check(seed)  # so that what is imported late is instrumented too
    verdicts = [holds(name, target, given.seconds) for name, target in chosen.items()]
    sys.exit(not all(verdicts))


main()
