"""Each of torch's private names still means what the package takes it to mean, and is used in one module alone."""

import ctypes
import re
import sys
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

from torchpatch import torch_internals as internals


def test_no_other_module_uses_a_private_name_of_torch():
    private = re.compile(r"\b(torch|forward_ad)(\.\w+)*\._[a-zA-Z]")
    package = Path(internals.__file__).parent
    users = {path.name for path in package.rglob("*.py") if private.search(path.read_text(encoding="utf-8"))}
    assert users == {"torch_internals.py"}


def test_tensors_are_found_and_mapped_in_a_nest():
    nest = (torch.ones(()), {"a": [2, torch.zeros(())]})
    assert internals.tensors_in(nest) == [1, 0]
    assert internals.map_tensors(lambda tensor: tensor + 5, nest) == (6, {"a": [2, 5]})


def test_each_mode_is_seen_only_inside_it():
    def modes():
        return internals.in_forward_mode(), internals.in_dispatch_mode(), internals.in_function_mode()

    assert modes() == (False, False, False)
    for place, mode in enumerate([forward_ad.dual_level(), FlopCounterMode(display=False), torch.device("cpu")]):
        with mode:
            assert modes() == tuple(other == place for other in range(3))


def test_a_transform_and_its_tensors_are_seen():
    seen = []

    def look(tensor):
        seen.append((internals.is_transformed(), internals.is_wrapped_by_transform(tensor)))
        return tensor

    look(torch.ones(2)), torch.vmap(look)(torch.ones(2))
    assert seen == [(False, False), (True, True)]


def test_a_batch_of_gradients_is_seen():
    leaf, seen = torch.ones(2, requires_grad=True), []
    doubled = 2 * leaf
    doubled.register_hook(lambda gradient: seen.append(internals.is_batch_of_gradients(gradient)))
    torch.autograd.grad(doubled, leaf, torch.ones(2), retain_graph=True)
    torch.autograd.grad(doubled, leaf, torch.eye(2), is_grads_batched=True)
    assert seen == [False, True]


def test_tangents_can_be_switched_back_on():
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(torch.ones(()), torch.ones(()))
        with forward_ad._set_fwd_grad_enabled(False), internals.forward_mode_enabled():
            assert forward_ad.unpack_dual(2 * dual).tangent == 2


def test_a_marked_function_is_not_traced():
    @internals.constant_when_compiled
    def untraceable():
        return len(sys._getframe().f_code.co_name)

    assert torch.compile(lambda x: x + untraceable(), fullgraph=True, backend="eager")(torch.zeros(())) == 11
    assert internals.compiler_is_imported()


def test_the_extension_is_a_shared_library():
    assert ctypes.CDLL(internals.EXTENSION_FILE).PyInit__C


@pytest.mark.parametrize("has_amx", [False, True])
def test_amx_is_used_only_where_the_processor_has_it_and_torch_is_not_limited(monkeypatch, has_amx):
    really_has = torch.cpu.get_capabilities().get("amx_bf16", False)
    assert really_has or not internals.can_use_amx()
    assert callable(torch.cpu._init_amx)
    assert torch.ops.mkldnn._is_mkldnn_bf16_supported() in (False, True)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"amx_bf16": has_amx})
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2" if has_amx else "AVX512")
    assert not internals.can_use_amx.__wrapped__()
