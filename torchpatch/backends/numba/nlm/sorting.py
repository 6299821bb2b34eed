"""A sorting network on lanes: each lane's values are sorted on their own, with no branches.

Any sorting network also sorts blocks, if each comparison merges two sorted blocks and splits them again. Two blocks
fit in the registers, so most comparisons touch no memory.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from torchpatch.backends.numba.nlm.elementary import inlined, inner
from torchpatch.backends.numba.simd import WIDTH, load, store

_BLOCK = 8  # a window without its centre always holds a multiple of 8 pixels


def merge_exchange(count: int) -> list[list[tuple[int, int]]]:
    """Return the rounds of Batcher's sort (Knuth, 5.2.2 M). The last merges the even places with the odd ones."""
    rounds = []
    top = part = 1 << (count - 1).bit_length() >> 1
    while part:
        pairs, merged, residue, gap = [], top, 0, part
        while gap:
            pairs += [(low, low + gap) for low in range(count - gap) if low & part == residue]
            merged, residue, gap = merged >> 1, part, merged - part
        rounds.append(pairs)
        part >>= 1
    return rounds


@cache
def block_network(count: int) -> ndarray:
    """Return the starts of the blocks that `sort` merges, `(N, 2)`, for `count` values in each lane."""
    pairs = [pair for pairs in merge_exchange(count // _BLOCK) for pair in pairs]
    return np.array(pairs, np.intp).reshape(-1, 2) * _BLOCK * WIDTH


def _in_registers(inputs: Sequence[int], pairs: Sequence[tuple[int, int]]) -> Any:
    """Return a function that puts a tuple of lanes in the order `inputs`, then compares and exchanges `pairs`."""

    @intrinsic
    def network(_: Any, values: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            given = cgutils.unpack_tuple(builder, arguments[0])
            wires = [given[index] for index in inputs]
            for low, high in pairs:
                a, b = wires[low], wires[high]
                wires[low] = builder.select(builder.fcmp_ordered("<", a, b), a, b)
                wires[high] = builder.select(builder.fcmp_ordered(">", a, b), a, b)
            return context.make_tuple(builder, values, wires)

        return values(values), emit

    return network


_sort_block = _in_registers(range(_BLOCK), [pair for pairs in merge_exchange(_BLOCK) for pair in pairs])
_merge_blocks = _in_registers([i // 2 + i % 2 * _BLOCK for i in range(2 * _BLOCK)], merge_exchange(2 * _BLOCK)[-1])


@inlined
def _load_four(values: ndarray, at: int) -> Any:
    return load(values, at), load(values, at + WIDTH), load(values, at + 2 * WIDTH), load(values, at + 3 * WIDTH)


@inlined
def _load_block(values: ndarray, at: int) -> Any:
    return _load_four(values, at) + _load_four(values, at + 4 * WIDTH)


@inlined
def _store_block(values: ndarray, at: int, block: Any) -> None:
    for index in range(_BLOCK):
        store(values, at + index * WIDTH, block[index])


@inner
def sort(values: ndarray, network: ndarray) -> None:
    """Sort the columns of `(count, WIDTH)`, which hold no NaN, in place."""
    for at in range(0, values.size, _BLOCK * WIDTH):
        _store_block(values, at, _sort_block(_load_block(values, at)))
    for pair in range(len(network)):
        low, high = network[pair, 0], network[pair, 1]
        merged = _merge_blocks(_load_block(values, low) + _load_block(values, high))
        _store_block(values, low, merged[:_BLOCK])
        _store_block(values, high, merged[_BLOCK:])
