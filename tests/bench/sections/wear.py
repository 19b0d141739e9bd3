"""The wear limit

`larder replay` plays a week in which 64 MiB of flash before 1 GiB of data meets 600,000 requests
with a Zipf distribution, three times as many by day as by night. One in twenty is a write. The
limit is half a drive write a day, and the load would take over twice that. The hard cut-off is
`wear-cutoff=true`: it admits as usual while there is credit, and nothing otherwise.
"""

import random

from harness import BLOCK, COUNTED, GIB, MIB, require

from ._replay import replay, save_trace, zipf_blocks

ORDER = 62
FLASH_BYTES = 64 * MIB
DAYS = 7
DAY_S = 86400
REQUESTS = 600_000
LIMIT_DWPD = 0.5


def second_of(progress):
    """Spreads the first three quarters of each day's requests over its first half."""
    day, part = divmod(progress * DAYS, 1)
    return DAY_S * (day + (part * 2 / 3 if part < 0.75 else 2 * part - 1))


def run(bench):
    dice = random.Random(1)
    blocks = zipf_blocks(GIB // BLOCK, 0.9, REQUESTS, seed=2)
    trace = save_trace(bench, ((0, "w" if dice.random() < 0.05 else "r", block,
                                second_of(index / REQUESTS)) for index, block in enumerate(blocks)))
    limit = f"wear-limit={LIMIT_DWPD}"
    runs = {name: replay(bench, trace, FLASH_BYTES, "eviction=adaptive,pannier", *keys)
            for name, keys in (("no limit", []), ("TIRE", [limit]),
                               ("hard cut-off", [limit, "wear-cutoff=true"]))}

    for policy, tire in runs["TIRE"].items():
        require(runs["no limit"][policy]["drive_writes_per_day"] > 2 * LIMIT_DWPD,
                "the load hardly meets the limit")
        bench.figure(f"A week's writes against the quota, {policy}",
                     100 * abs(tire["drive_writes_per_day"] / LIMIT_DWPD - 1), "% off", at_most=2,
                     basis=COUNTED)
        bench.ratio(f"Hits with TIRE against a hard cut-off, {policy}", 100 * tire["hit_ratio"],
                    100 * runs["hard cut-off"][policy]["hit_ratio"], "%", at_least=1, basis=COUNTED)
    bench.table("A week under a wear limit", ["Policy and limit", "Hits, %", "Drive writes a day"],
                [[f"{policy}, {name}", 100 * results[policy]["hit_ratio"],
                  results[policy]["drive_writes_per_day"]]
                 for policy in runs["TIRE"] for name, results in runs.items()])
