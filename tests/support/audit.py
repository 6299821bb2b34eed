"""Watches the ops that torch dispatches, and notes those that would fail, stall or lose digits on some GPU."""

import functools
import math
import re
import traceback
from importlib import resources
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpatch as tp

MOST_MATRICES = 8192
# Torch's table gives these a kernel, but it is missing for some shapes, or in versions that this package supports.
UNRELIABLE_ON_MPS = {"_adaptive_avg_pool2d", "_linalg_eigh", "_linalg_svd", "cholesky_inverse", "kaiser_window", "take"}
# The manual of `torch.use_deterministic_algorithms` says that these raise on CUDA.
NOT_DETERMINISTIC = re.compile(
    r"(_adaptive_avg_pool|adaptive_max_pool|avg_pool3d|grid_sampler|reflection_pad|upsample_(?!nearest)).*_backward"
    r"|put_?$|histc$|bincount$|(nan)?median\.dim$|max_unpool"
)
SOLVERS = re.compile(r"_?(linalg_(?!vector_norm|cross)|cholesky)")
WAITS = {"_local_scalar_dense", "_linalg_check_errors", "equal", "is_nonzero", "_linalg_svd"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addbmm", "mv", "addmv", "convolution", "convolution_backward"}


@functools.cache
def _declarations():
    text = (resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text(encoding="utf-8")
    return {entry.partition("(")[0]: entry for entry in re.split(r"^- func: ", text, flags=re.MULTILINE)[1:]}


@functools.cache
def runs_on_mps(name):
    """By the table that torch is built from. An op with no entry for any device is made of other ops."""
    entry = _declarations().get(name, "")
    if delegate := re.search(r"structured_delegate: ([\w.]+)", entry):
        return runs_on_mps(delegate[1])
    table = entry.partition("dispatch:")[2]
    return not re.search(r"\bCPU\b", table) or bool(re.search(r"\b(MPS|Composite\w+)\b", table))


class Audit(TorchDispatchMode):
    """`findings` holds a line for each fault, with the place in the package that caused it."""

    def __init__(self):
        super().__init__()
        self.findings, self.ops_seen = set(), 0

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        result = op(*arguments, **options or {})
        inputs, outputs = (
            [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
            for tree in ((arguments, options), result)
        )
        self.ops_seen += 1
        self.findings |= {
            f"{op} {fault}, at {_place()}" for fault in self.faults(op, arguments, options, inputs, outputs)
        }
        return result


class DeviceAudit(Audit):
    """For meta or fake tensors. What runs on the host alone is not its concern."""

    def faults(self, op, arguments, options, inputs, outputs):
        on_device = [tensor for tensor in inputs + outputs if tensor.device.type != "cpu"]
        if not on_device or op.namespace == "prim":
            return
        name, overload = op.overloadpacket.__name__, op.name().partition("::")[2]
        if op.namespace != "aten":
            yield "hides its work"
        # CAWF cannot do without eigenvectors. On MPS it takes them from the host, which has a test of its own.
        excused = name == "_linalg_eigh" and on_device[0].device.type != "mps"
        if not excused and (name in UNRELIABLE_ON_MPS or not runs_on_mps(overload)):
            yield "is missing on MPS"
        if any(tensor.dtype in (torch.float64, torch.complex128) for tensor in on_device):
            yield "uses float64"
        if NOT_DETERMINISTIC.match(overload):
            yield "is not deterministic on CUDA"
        if SOLVERS.match(name) and math.prod(inputs[0].shape[:-2]) > MOST_MATRICES:
            yield "solves too many matrices at once"
        if name == "topk" and inputs[0].dtype == torch.int64:
            yield "is cut to 32 bits on MPS"
        if _waits(op, arguments, options or {}, inputs, outputs):
            yield "waits for the device"


class PrecisionAudit(Audit):
    """For CPU tensors under a lowered matmul precision, where a guarded product is an op of the package's own."""

    def faults(self, op, arguments, options, inputs, outputs):
        if op.overloadpacket.__name__ in PRODUCTS and inputs[0].dtype == torch.float32:
            yield "may run in TF32"


def _waits(op, arguments, options, inputs, outputs):
    name = op.overloadpacket.__name__
    if name in ("_to_copy", "copy_"):
        source, target = inputs[-1].device.type, outputs[0].device.type
        asynchronous = options.get("non_blocking") or arguments[2:] == (True,)
        return source != target and (target == "cpu" or not asynchronous)
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        indices = [index for index in arguments[1] if index is not None]
        return any(index.dtype == torch.bool or index.device.type == "cpu" for index in indices)
    if name == "repeat_interleave":
        return options.get("output_size") is None
    if name == "lift_fresh":  # a Python list became a tensor on the device
        return inputs[0].ndim > 0
    return name in WAITS or torch.Tag.dynamic_output_shape in op.tags


def _place():
    package = Path(tp.__file__).parent
    for frame in reversed(traceback.extract_stack()):
        if (path := Path(frame.filename)).is_relative_to(package) and path.name != "precision.py":
            return f"{path.relative_to(package)}:{frame.lineno}"
    return "the backward pass"
