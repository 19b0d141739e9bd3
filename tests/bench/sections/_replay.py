"""Making traces, and running `larder replay` on them."""

import itertools
import json
import random

from harness import BLOCK


def replay(bench, path, flash_bytes, *arguments):
    """Gives the result for each policy, by name."""
    output = bench.larder("replay", "--json", "--size", flash_bytes, path, *arguments)
    return {result["eviction"]: result for result in json.loads(output)["results"]}


def zipf_blocks(block_count, exponent, count, seed):
    """`count` block numbers, with the popular ones scattered over the range."""
    dice = random.Random(seed)
    blocks = list(range(block_count))
    dice.shuffle(blocks)
    weights = itertools.accumulate((rank + 1) ** -exponent for rank in range(block_count))
    return dice.choices(blocks, cum_weights=list(weights), k=count)


def save_trace(bench, requests):
    """Saves (disk, "r" or "w", block, seconds) rows in the SPC format."""
    path = bench.folder() / "trace.spc"
    with open(path, "w", encoding="ascii") as trace:
        trace.writelines(f"{disk},{block * BLOCK // 512},{BLOCK},{op},{seconds:.6f}\n"
                         for disk, op, block, seconds in requests)
    return path
