"""How many replicates are worked on at once.

A CPU is fastest when a block's working arrays stay in cache. Its blocks do not depend on the number
of replicates, so a new number needs no new compilation. An accelerator wants every replicate at
once, so there only memory and the request limit a block.
"""

from diffpop._runtime.settings import on_cpu
from diffpop._runtime.threads import workers

# The most counts, replicates, numbers on record and moves in a block on a CPU.
_CPU_CELLS, _CPU_REPLICATES, _CPU_RECORD, _CPU_MOVES = 2**15, 4096, 2**23, 2**23
# The most numbers that an accelerator holds for a block, and about how many a count or move needs.
_HELD, _HELD_PER_CELL, _HELD_PER_MOVE = 2**29, 64, 8
# The counts for each core, and the most numbers held, in a block that XLA shares among cores.
_SHARED_CELLS, _SHARED_HELD = 2**12, 2**26
_MOST_LANES, _FEWEST_LANES = 2**20, 16


def block_size(cells: int, moves: int, recorded: int, replicates: int) -> int:
    """For a population of `cells` counts, `moves` in a step, and a path of `recorded` numbers."""
    if not on_cpu():
        return at_once(1, recorded + _HELD_PER_CELL * cells + _HELD_PER_MOVE * moves, replicates)
    in_cache = min(_CPU_REPLICATES, max(_CPU_CELLS // cells, 32))
    return power_of_two(min(in_cache, _CPU_RECORD // recorded, _CPU_MOVES // max(moves, 1)))


def at_once(size: int, held: int, replicates: int) -> int:
    """How many groups of `size` replicates to run together, if each replicate holds `held` numbers.

    It rises in steps of two, so that few numbers of replicates need a new compilation.
    """
    if on_cpu():
        return 1
    wanted = power_of_two(2 * -(-max(replicates, _FEWEST_LANES) // size) - 1)
    return min(wanted, power_of_two(min(_MOST_LANES, _HELD // held) // size))


def widest(size: int, cells: int, held: int, replicates: int) -> int:
    """A multiple of `size`, for a block inside the caller's program.

    No threads of ours can share the blocks there. XLA shares each operation among a CPU's cores,
    which pays only if it is large.
    """
    if not on_cpu() or workers() == 1:
        return size
    most = max(min(_SHARED_CELLS * workers() // cells, _SHARED_HELD // held) // size, 1)
    groups = -(-replicates // size)
    return size * -(-groups // -(-groups // most))


def power_of_two(most: int) -> int:
    """The largest that does not pass `most`, or 1."""
    return 1 << max(most, 1).bit_length() - 1
