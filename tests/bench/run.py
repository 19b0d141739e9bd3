#!/usr/bin/python3
"""Runs the benchmark's sections, and writes the performance page from their results."""

import argparse
import importlib
import inspect
import os
import signal
import sys
import time
import traceback
from pathlib import Path

from harness import Bench, BenchError, machine, report, results

HERE = Path(__file__).resolve().parent
DEFAULT_ROUNDS = 3


def find_sections():
    modules = {path.stem: importlib.import_module(f"sections.{path.stem}")
               for path in (HERE / "sections").glob("[a-z]*.py")}
    return dict(sorted(modules.items(), key=lambda item: item[1].ORDER))


def parse_arguments(sections):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(sections)}")
    parser.add_argument("--build", type=Path, default=HERE.parent.parent / "build")
    parser.add_argument("--scale", type=float, default=1, help="multiplies each timed run")
    parser.add_argument("--rounds", type=int, default=DEFAULT_ROUNDS, help="runs per median")
    parser.add_argument("--memory-dir", type=Path, default=Path("/dev/shm"), help="a tmpfs")
    parser.add_argument("--disk-dir", type=Path, help="on the real disk; default: in the build")
    parser.add_argument("--publish", type=Path, metavar="DIR",
                        help="run nothing, and write the page from earlier results to DIR")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in sections]:
        parser.error(f"no section is named {unknown[0]}; choose from {', '.join(sections)}")
    if not arguments.scale > 0 or arguments.rounds < 1:
        parser.error("--scale and --rounds must be above zero")
    arguments.build = arguments.build.resolve()
    arguments.output = arguments.build / "bench"
    arguments.output.mkdir(parents=True, exist_ok=True)
    arguments.disk_dir = (arguments.disk_dir or arguments.output).resolve()
    arguments.memory_dir = arguments.memory_dir.resolve()
    for folder in (arguments.disk_dir, arguments.memory_dir):
        if not os.access(folder, os.W_OK):
            parser.error(f"{folder} is not a folder that you can write to")
    return arguments


def run_section(name, module, arguments):
    """Returns whether it ran to its end. One that did not leaves no result, not even an old one."""
    title, _, method = inspect.getdoc(module).partition("\n\n")
    print(f"\n{title} [{name}]", flush=True)
    saved = arguments.output / f"{name}.json"
    saved.unlink(missing_ok=True)
    bench = Bench(arguments.build, arguments.memory_dir, arguments.disk_dir, arguments.scale,
                  arguments.rounds)
    began = time.monotonic()
    try:
        with bench.scope():
            module.run(bench)
    except BenchError as error:
        print(f"  FAILED: {error}", flush=True)
        return False
    except Exception:  # the other sections are still worth their time
        traceback.print_exc()
        return False
    seconds = time.monotonic() - began
    print(f"  ({seconds:.0f} s)", flush=True)
    variables = (f" BENCH_SCALE={arguments.scale:g}" * (arguments.scale != 1) +
                 f" BENCH_ROUNDS={arguments.rounds}" * (arguments.rounds != DEFAULT_ROUNDS))
    bench.save(saved, name=name, title=title, method=method, order=module.ORDER, seconds=seconds,
               variables=variables, date=time.strftime("%Y-%m-%d"),
               machine=machine.describe(arguments.memory_dir, arguments.disk_dir))
    return True


def summarise(records):
    judged = [figure for record in records for figure in record["figures"] if figure["target"]]
    short = [figure for figure in judged if figure["verdict"] == "short"]
    print(f"\n{len(judged) - len(short)} of {len(judged)} targets met")
    for figure in short:
        print(results.figure_line(figure))


def main():
    # An exception, unlike the default action, stops the servers and removes their files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    sections = find_sections()
    arguments = parse_arguments(sections)
    chosen = [] if arguments.publish else arguments.sections or list(sections)
    failed = [name for name in chosen if not run_section(name, sections[name], arguments)]

    records = [record for record in results.load(arguments.output) if record["name"] in sections]
    if records:
        summarise([record for record in records if not chosen or record["name"] in chosen])
        print(f"Wrote {report.write(records, arguments.publish or arguments.output)}")
    if failed:
        sys.exit(f"These sections failed: {' '.join(failed)}")
    if missing := arguments.publish and set(sections) - {record["name"] for record in records}:
        sys.exit(f'The page lacks results: make bench SECTIONS="{" ".join(sorted(missing))}"')


if __name__ == "__main__":
    main()
