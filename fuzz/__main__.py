"""python -m fuzz [--seconds N] [TARGET ...]: each target in a process of its own, in turn."""

import argparse
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import atheris

WORK = Path(__file__).parents[1] / "build" / "fuzz"


def fuzz(name, seconds):
    with atheris.instrument_imports(include=["gateway"]):
        from fuzz.table import TARGETS, run

        target = TARGETS[name]
        for number, seed in enumerate(target.seeds):
            (WORK / name / f"seed-{number}").write_bytes(seed)
            run(name, seed)  # so that what is imported late is instrumented too
    options = [f"-max_total_time={seconds}", f"-max_len={target.longest}", "-len_control=20"]
    options += ["-timeout=20", "-print_final_stats=1", f"-artifact_prefix={WORK / name}."]
    atheris.Setup([sys.argv[0], *options, str(WORK / name)], partial(run, name))
    atheris.Fuzz()


def supervise(name, seconds):
    """Whether the target held."""
    from fuzz.checksum import sanitized

    (WORK / name).mkdir(parents=True, exist_ok=True)
    environment = os.environ | (sanitized() if name == "checksum" else {})
    command = [sys.executable, "-m", "fuzz", "--here", f"--seconds={seconds}", name]
    log = WORK / f"{name}.log"
    with log.open("w") as output:
        status = subprocess.call(command, stdout=output, stderr=output, env=environment)
    runs = re.findall(r"number_of_executed_units: (\d+)", log.read_text(errors="replace")) or [0]
    verdict = f"FAILED, see {log}" if status else "ok"
    print(f"{name:20} {int(runs[0]):>10,} runs  {verdict}", flush=True)
    return not status


def main():
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help="by default all")
    parser.add_argument("--seconds", type=int, default=20, help="for each target")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.here:
        fuzz(given.targets[0], given.seconds)
    from fuzz.table import TARGETS

    if unknown := set(given.targets) - TARGETS.keys():
        parser.error(f"no target {', '.join(sorted(unknown))}; there are {', '.join(TARGETS)}")
    held = [supervise(name, given.seconds) for name in given.targets or TARGETS]
    sys.exit(not all(held))


main()
