"""Checks that a function of one tensor is right in each of torch's modes."""

import contextlib
import warnings

import torch
from torch.autograd import forward_ad
from torch.testing import assert_close


@contextlib.contextmanager
def no_slow_batching():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*batching rule")  # torch would loop over the batch
        yield


@no_slow_batching()
def assert_modes_agree(function, point):
    """Compare each kind of derivative with ordinary autograd, as a 2×2 Jacobian between random directions."""
    directions = torch.randn(2, *point.shape, dtype=point.dtype, device=point.device)
    readers = torch.randn(2, function(point).numel(), dtype=point.dtype, device=point.device)

    def reduced(steps):
        return readers @ function(point + torch.tensordot(steps, directions, 1)).flatten()

    zero, first = point.new_zeros(2), point.new_tensor([1, 0])
    expected = torch.autograd.functional.jacobian(reduced, zero)
    assert expected.abs().min() > 0
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(reduced(forward_ad.make_dual(zero, first))).tangent
    found = {
        "forward": (tangent, expected[:, 0]),
        "jvp": (torch.func.jvp(reduced, (zero,), (first,))[1], expected[:, 0]),
        "grad": (torch.func.grad(lambda steps: reduced(steps)[0])(zero), expected[0]),
        "jacrev": (torch.func.jacrev(reduced)(zero), expected),
        "jacfwd": (torch.func.jacfwd(reduced, randomness="same")(zero), expected),
    }
    assert_close(*({name: pair[side] for name, pair in found.items()} for side in (0, 1)), rtol=1e-6, atol=1e-7)


@no_slow_batching()
def assert_vmap_equals_a_loop(function, points):
    found = torch.func.vmap(function, randomness="same")(points)
    assert_close(found, torch.stack([function(point) for point in points]))


def assert_defaults_do_not_matter(function, point):
    def run():
        leaf = point.clone().requires_grad_()
        result = function(leaf)
        return result, *torch.autograd.grad(result.square().sum(), leaf)

    expected = run()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = run()
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(found, expected)
