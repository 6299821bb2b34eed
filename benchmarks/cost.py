"""A model of what a GPU would have to do, from a count of the ops that torch dispatches. It is not a timing."""

import math
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchpatch.backends.triton.kernels import TRITON
from torchpatch.torch_internals import tensors_in

if TYPE_CHECKING:
    from benchmarks.kernel_cost import Launch

SECONDS_A_LAUNCH = 5e-6
BYTES_A_SECOND = 1.5e12

_aten = torch.ops.aten
_WITHOUT_A_KERNEL = {_aten.empty, _aten.empty_like, _aten.empty_strided, _aten.new_empty, _aten.new_empty_strided}
_WITHOUT_A_KERNEL |= {_aten._unsafe_view}
# These take only a shape from their first argument, or overwrite it.
_BLIND_TO_THE_FIRST = {_aten.zeros_like, _aten.ones_like, _aten.full_like, _aten.new_zeros, _aten.new_ones}
_BLIND_TO_THE_FIRST |= {_aten.new_full, _aten.fill_, _aten.zero_, _aten.copy_}
_LOOK_UPS = {_aten.gather, _aten.index, _aten.index_select}


class Cost(TorchDispatchMode):
    """Counts the kernels that a `with` block launches, the bytes that they move, and the most memory that it holds."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.bytes_moved = self.peak_bytes = self._held_bytes = 0
        self.kernels: list[tuple[Launch, int]] = []
        """Each launch of a Triton kernel, with its bytes."""

    @property
    def seconds(self) -> float:
        """A Triton kernel takes as long as its bytes or its instructions do, whichever is longer."""
        waiting = sum(max(launch.seconds() - size / BYTES_A_SECOND, 0) for launch, size in self.kernels)
        return self.launches * SECONDS_A_LAUNCH + self.bytes_moved / BYTES_A_SECOND + waiting

    def add_kernel(self, launch: "Launch") -> None:
        """Each of its tensors is taken to cross the bus once."""
        size = sum(map(_footprint, tensors_in(launch.arguments)))
        kinds = {name: each.dtype if isinstance(each, Tensor) else each for name, each in launch.arguments.items()}
        self.kernels.append((launch._replace(arguments=kinds), size))  # holding the tensors would raise the peak
        self.launches, self.bytes_moved = self.launches + 1, self.bytes_moved + size

    def __torch_dispatch__(
        self, op: Any, types: Any, arguments: Sequence[Any] = (), options: Mapping[str, Any] | None = None
    ) -> Any:
        if (options or {}).get("backend") == TRITON.name:
            with self:  # its torch ops count too
                return TRITON.kernels[op.overloadpacket.__name__].run(*arguments)
        result = op(*arguments, **options or {})
        inputs, outputs = tensors_in((arguments, options)), tensors_in(result)
        for tensor in outputs:
            if not any(tensor.untyped_storage() is given.untyped_storage() for given in inputs):
                self._hold(tensor.untyped_storage())
        kind = op.overloadpacket
        if op.is_view or kind in _WITHOUT_A_KERNEL:
            return result
        read, written = [_footprint(tensor) for tensor in inputs], sum(map(_footprint, outputs))
        if kind in _BLIND_TO_THE_FIRST:
            read[0] = 0
        elif kind in _LOOK_UPS:
            read[0] = min(read[0], written)
        self.launches += 1
        self.bytes_moved += sum(read) + written
        return result

    def _hold(self, storage: torch.UntypedStorage) -> None:
        self._held_bytes += storage.nbytes()
        self.peak_bytes = max(self.peak_bytes, self._held_bytes)
        weakref.finalize(storage, self._let_go, storage.nbytes())

    def _let_go(self, size: int) -> None:
        self._held_bytes -= size


def _footprint(tensor: Tensor) -> int:
    """The bytes behind a view. What it repeats, by broadcasting or by overlap, is taken to stay in cache."""
    axes = [(length, stride) for length, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    elements, extent = math.prod(length for length, _ in axes), 1 + sum((length - 1) * step for length, step in axes)
    return tensor.element_size() * min(elements, extent) if tensor.numel() else 0
