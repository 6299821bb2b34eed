"""Splitting work by a device's budget, so that memory stays bounded."""

import sys
from collections.abc import Iterator

import torch
from torch import Tensor

from torchpatch.backends.budgets import BUDGETS, budget_for

# A traced graph repeats the work for each chunk. There a chunk is a number of items, whatever each of them costs.
_TRACED_ITEMS = 1 << 20


def chunk_size(count: int, values_each: int, like: Tensor, *, split_graph: bool = False) -> int:
    """Return how many of `count` items to take at once, if each adds `values_each` to the largest tensor.

    It is `sys.maxsize` if all of them fit, and if the count is a symbol of a graph with dynamic shapes.
    `split_graph` keeps a traced graph to the budget too, which suits work that does not grow with the search area.
    """
    if torch.compiler.is_compiling():
        from torch.fx.experimental.symbolic_shapes import statically_known_true

        size = max(BUDGETS["gpu"].values // values_each, 1) if split_graph else _TRACED_ITEMS
        return size if statically_known_true(count > size) else sys.maxsize
    size = max(budget_for(like).values // max(values_each, 1), 1)
    return size if count > size else sys.maxsize


def chunks(count: int, values_each: int, like: Tensor, *, split_graph: bool = False) -> Iterator[slice]:
    """Split `count` items into slices of about equal length that keep to the budget."""
    size = chunk_size(count, values_each, like, split_graph=split_graph)
    if size == sys.maxsize:
        return iter([slice(0, count)])
    step = even_step(count, size)
    return iter([slice(start, min(start + step, count)) for start in range(0, count, step)])


def even_step(count: int, most: int) -> int:
    """Return the length of the fewest equal parts, of at most `most` items, that hold `count` items."""
    return -(-count // -(-count // most))
