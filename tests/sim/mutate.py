"""Shows that the tests can fail: breaks each ordering rule in turn, in a copy of the source.

Usage: mutate.py FOLDER [NAME...]

A rule counts as guarded only if a test fails without it and passes on the real source.
"""

import collections
import pathlib
import re
import shutil
import subprocess
import sys

Mutation = collections.namedtuple("Mutation", "name path old new")

MUTATIONS = [
    # An older cached copy is durably dead before the backend is changed under it.
    Mutation("intent-not-durable", "cache-core/volume/backend.c",
             "err = commit_until(cache, backend->change_round);", "err = 0;"),
    Mutation("dirty-dies-before-flush", "cache-core/volume/direct.c",
             "err = backend_flush(volume, failures);", "(void)failures;"),
    # The backend is flushed, successfully, before a block is marked clean.
    Mutation("clean-without-flush", "cache-core/volume/destage.c",
             "written ? backend_flush(volume, failures)", "written ? ((void)failures, 0)"),
    Mutation("clean-after-failed-flush", "cache-core/volume/destage.c",
             "if (written && !err) {", "if (written) {"),
    # A chunk is reused only when nothing durable points at it and no read is in it.
    Mutation("reuse-before-durable", "cache-core/flash/container.c",
             "all->retirees->round <= commit_durable_round(cache) &&", ""),
    Mutation("reuse-under-reader", "cache-core/flash/container.c",
             "grace_passed(&cache->grace, all->retirees->grace_period)", "true"),
    # A read miss that raced with a write does not insert what it read.
    Mutation("miss-races-write", "cache-core/volume/read.c",
             "CLAIM_SCOPE(volume->claims, span_of(step, offset + done), false);", ""),
    # An older version never comes back because the newer one was evicted or lost.
    Mutation("old-version-not-killed", "cache-core/flash/append.c",
             "(struct succession){old->slot, keep_old}", "(struct succession){NO_SLOT, keep_old}"),
    Mutation("lost-block-forgotten", "cache-core/flash/class.c",
             "entry.flags |= ENTRY_LOST; block_set(cache, &entry);",
             "entry.flags &= (uint8_t)~ENTRY_DIRTY; block_set(cache, &entry);"),
    # An SSD that missed writes is recognised, and never trusted over the others.
    Mutation("stale-ssd-wins", "redundancy/superblock.c",
             "a->epoch > b->epoch", "a->epoch < b->epoch"),
    Mutation("stale-ssd-not-doubted", "redundancy/topology.c",
             "doubted |= member_bit(member);", "doubted |= 0;"),
    Mutation("stale-ssd-served-alone", "redundancy/assemble.c",
             "if (current && !superseded)", "if (current || superseded)"),
    # With no SSD left, writes pass through only once the state folder says so.
    Mutation("pass-through-unrecorded", "cache-core/volume/offline.c",
             "array_abandon(cache->array, everything)", "((void)everything, 0)"),
    Mutation("pass-through-despite-error", "redundancy/facts.c",
             "return end_edit(array, &facts);", "return (void)end_edit(array, &facts), 0;"),
    # A flush reaches the SSDs, every block is verified, and ordered mode keeps its epochs apart.
    Mutation("round-not-flushed", "redundancy/array-io.c",
             "run_wave(array, flushes, used);", "(void)array;"),
    Mutation("checksum-ignored", "cache-core/flash/codec.c",
             "checksum_block(stored) == entry->check", "true"),
    Mutation("flush-closes-no-epoch", "cache-core/volume/volume-device.c",
             "order_close_epoch(volume->order);", "(void)0;"),
]

FOLDERS = ["common", "redundancy", "cache-core", "recovery", "service", "mk", "scripts", "tests"]
SIMULATE = "build/tests/simulate"


def build(tree, *goals):
    # The open descriptors are those of the calling make's job server.
    subprocess.run(["make", "-s", "BUILD=build", "VARIANT=", *goals], cwd=tree, check=True,
                   stdout=subprocess.DEVNULL, close_fds=False)


def run(tree, command):
    return subprocess.run(command, cwd=tree, text=True, errors="replace", check=False,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def tests_in(tree):
    """The goals and commands to try, those that usually tell soonest first."""
    programs = sorted(f"build/tests/sim/{path.stem}"
                      for path in tree.glob("tests/sim/cases/*-test.c"))
    quick = [program for program in programs if not re.search("classes|ring", program)]
    yield from ((program, [program]) for program in quick)
    yield SIMULATE, [SIMULATE, "--seeds", "20"]
    yield from ((program, [program]) for program in programs if program not in quick)
    yield SIMULATE, [SIMULATE, "--sweep", "all"]
    yield SIMULATE, [SIMULATE, "--seed", "21", "--seeds", "500"]


def narrow(command, output):
    """The shortest command that repeats a failure."""
    if command[0] == SIMULATE:
        return re.search(r"^replay: (.*) --verbose", output, re.M)[1].split()
    failed = re.search(r"FAILED  \] ([a-z]\w+)", output)
    return command + [failed[1] if failed else re.findall(r"RUN +\] (\w+)", output)[-1]]


def find_witness(tree, pristine):
    for goal, command in tests_in(tree):
        build(tree, goal)
        result = run(tree, command)
        if result.returncode:
            witness = narrow(command, result.stdout)
            build(pristine, goal)
            if run(pristine, witness).returncode:
                sys.exit(f"{' '.join(witness)} fails even on the real source")
            return witness
    return None


def try_mutation(mutation, tree, pristine):
    path = tree / mutation.path
    text = path.read_text()
    pattern = r"\s+".join(map(re.escape, mutation.old.split()))
    mutated, count = re.subn(pattern, lambda _: mutation.new, text)
    if not count:
        sys.exit(f"{mutation.name}: {mutation.path} no longer has `{mutation.old}`")
    path.write_text(mutated)
    try:
        return find_witness(tree, pristine)
    finally:
        path.write_text(text)


def main(folder, *names):
    chosen = [mutation for mutation in MUTATIONS if not names or mutation.name in names]
    if len(chosen) < len(set(names)):
        sys.exit("the names are " + ", ".join(mutation.name for mutation in MUTATIONS))
    pristine = pathlib.Path.cwd()
    tree = pathlib.Path(folder).resolve()
    build(pristine, SIMULATE)
    for name in FOLDERS + ["build/obj"]:
        shutil.rmtree(tree / name, ignore_errors=True)
        shutil.copytree(name, tree / name)
    for name in ["Makefile", "build/config.mk"]:
        shutil.copy2(name, tree / name)

    missed = 0
    for mutation in chosen:
        witness = try_mutation(mutation, tree, pristine)
        missed += not witness
        verdict = " ".join(witness).removeprefix("build/tests/") if witness else "NOT CAUGHT"
        print(f"{mutation.name:28} {verdict}", flush=True)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 1 else __doc__)
