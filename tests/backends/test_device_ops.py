"""No denoiser or loss asks a GPU for what it lacks, makes it wait, or lets it round a product that matters."""

from unittest.mock import Mock

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn import functional

import torchpatch as tp
from tests.denoisers.test_contract import DENOISERS
from tests.support.audit import MOST_MATRICES, DeviceAudit, PrecisionAudit
from torchpatch.checks import to_device
from torchpatch.ops.solves import eigh

pytestmark = pytest.mark.slow

SMALL = {"patch_size": 3, "search_size": 5, "num_patches": 4}
PIXELS = [(1, 2), (5, 7)]


def mask_for(image):
    return torch.arange(image[0, 0].numel(), device=image.device).view(image.shape[2:]) % 5 > 0


def denoise(layer, image, sigma):
    return layer(image, sigma)


def mix(layer, image, _):
    return layer(image.expand(-1, 3, -1, -1))


def compare(layer, image, _):
    return layer(image, image.detach().flip(-1))


def compare_at_sigma(layer, image, sigma):
    return layer(image, image.detach().flip(-1), sigma)


def weigh(layer, image, sigma):
    return layer(image, PIXELS, sigma)[0]


# For each name: the layer, and how it is called on an image and a sigma.
CASES = {name: (build, denoise) for name, build in DENOISERS.items()} | {
    "cawf-mask": (lambda: tp.CAWF(**SMALL), lambda layer, y, sigma: layer(y, sigma, mask=mask_for(y))),
    "cawf-psf": (
        lambda: tp.CAWF(psf=tp.gaussian_psf(0.5), **SMALL),
        lambda layer, y, sigma: layer.blur(layer(y, sigma)),
    ),
    "cawf-error": (lambda: tp.CAWF(**SMALL), lambda layer, y, sigma: layer.with_error(y, sigma)[1]),
    "cawf-wdm": (lambda: tp.CAWF(distance="wdm", **SMALL), denoise),
    "cawf-function": (torch.nn.Identity, lambda _, y, sigma: tp.functional.cawf(y, sigma, psf=[[1, 2]], **SMALL)),
    "cawf-weights": (lambda: tp.CAWFWeights(**SMALL), weigh),
    "cawf-guide": (lambda: tp.CAWF(guide=torch.nn.Tanh(), **SMALL), denoise),
    "deblur-volume": (
        lambda: tp.Deblur(tp.NLM(search_size=3), psf=torch.nn.Parameter(torch.ones(2, 3, 3)), steps=1),
        lambda layer, y, sigma: layer.blur(layer(y[:, None], sigma, mask=mask_for(y), floor=0, saturation=1)),
    ),
    "nlm-weights": (lambda: tp.NLMWeights(search_size=5), weigh),
    "nlm-guide": (lambda: tp.NLM(search_size=5, sigma=0.1, guide=torch.nn.Tanh()), denoise),
    "nonlocal": (lambda: tp.NonLocal(3, search_size=5), mix),
    "nonlocal-wdm": (lambda: tp.NonLocal(3, search_size=5, distance="wdm"), mix),
    "w-map": (lambda: tp.WMap(patch_size=5, stride=2), compare),
    "w-score": (lambda: tp.WScore(patch_size=5), compare),
    "wdm-loss": (tp.WDMLoss, compare),
    "whiteness-loss": (tp.WhitenessLoss, compare_at_sigma),
    "residual-correlation-loss": (tp.ResidualCorrelationLoss, compare_at_sigma),
    "recorruption-loss": (tp.RecorruptionLoss, lambda loss, y, sigma: loss(lambda noisy, _: noisy.tanh(), y, sigma)),
    "sure-loss": (tp.SURELoss, lambda loss, y, sigma: loss(lambda noisy, _: noisy.tanh(), y, sigma)),
}


def findings(audit, name, shape, device, sigma):
    """What the audit finds in a forward and a backward pass. A sigma of "map" is a map that needs gradients."""
    build, call = CASES[name]
    layer, image = build().to(device), torch.rand(shape, device=device, requires_grad=True)
    sigma = torch.full(shape[2:], 0.1, device=device, requires_grad=True) if sigma == "map" else sigma
    with tp.use_backend("torch"), audit:
        result = call(layer, image, sigma)
        forward_ops = audit.ops_seen
        result.sum().backward()
    assert audit.ops_seen > forward_ops > 0
    assert image.grad is not None
    return audit.findings


def test_every_denoiser_and_loss_is_audited():
    """`Blind` is not: it measures the noise on the host."""
    classes = {name: getattr(tp, name) for name in dir(tp) if name[0].isupper()}
    public = {name for name, kind in classes.items() if issubclass(kind, tp.Denoiser) or name.endswith("Loss")}
    assert public - {type(build()).__name__ for build, _ in CASES.values()} == {"Denoiser", "Blind"}


@pytest.mark.usefixtures("deterministic")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("channels", "sigma"), [(3, None), (1, "map")])
def test_every_op_suits_every_gpu(name, channels, sigma):
    assert not findings(DeviceAudit(), name, (2, channels, 21, 23), "meta", sigma)


@pytest.mark.usefixtures("deterministic")
@pytest.mark.parametrize("name", ["cawf", "cawf-error", "cascade"])
def test_solvers_get_large_images_in_batches(name):
    assert not findings(DeviceAudit(), name, (1, 3, 200, 200), "meta", 0.1)


def test_on_mps_eigenvectors_come_from_the_host():
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad(), DeviceAudit() as audit:
        values, vectors = eigh(torch.empty(7, 3, 3, device="mps"))
    assert values.device.type == vectors.device.type == "mps"
    assert audit.findings
    assert all("waits for the device" in finding for finding in audit.findings)


@pytest.fixture
def lowered_precision():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", CASES)
def test_products_ask_for_full_precision(name, lowered_precision):
    found = findings(PrecisionAudit(), name, (1, 3, 17, 18), "cpu", None)
    if name in ("cascade-net", "wiener-net", "nonlocal", "nonlocal-wdm"):  # ten bits are plenty for a network
        found = {finding for finding in found if not finding.startswith("aten.convolution")}
    assert not found


@pytest.mark.parametrize(
    ("work", "fault"),
    [
        (lambda x: x.take(x.long()), "missing on MPS"),
        (lambda x: functional.interpolate(x, 3, mode="area"), "missing on MPS"),
        (lambda x: torch.special.airy_ai(x.detach()), "missing on MPS"),
        (lambda x: x.double(), "float64"),
        (lambda x: functional.interpolate(x, 9, mode="bilinear").sum().backward(), "not deterministic"),
        (lambda x: torch.linalg.inv_ex(x.expand(MOST_MATRICES + 1, -1, -1, -1)), "too many matrices"),
        (lambda x: torch.linalg.inv(x), "waits"),
        (lambda x: torch.ones(3).to(x), "waits"),
        (lambda x: x[..., torch.arange(2)], "waits"),
    ],
)
def test_the_audit_sees_each_kind_of_fault(work, fault):
    with DeviceAudit() as audit:
        work(torch.empty(1, 1, 5, 5, device="meta", requires_grad=True))
    assert any(fault in finding for finding in audit.findings)


def test_the_audit_sees_an_unguarded_product(lowered_precision):
    with PrecisionAudit() as audit:
        torch.eye(3) @ torch.eye(3)
    assert len(audit.findings) == 1


@pytest.mark.parametrize(("device", "may_return_early"), [("mps", False), ("cuda", True)])
def test_a_copy_to_mps_waits(device, may_return_early):
    tensor = Mock(device=torch.device("cpu"))
    to_device(tensor, torch.device(device))
    tensor.to.assert_called_once_with(torch.device(device), non_blocking=may_return_early)
