"""torchmetrics, torchvision and DeepInverse."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from torchmetrics import MetricCollection
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchpatch as tp
from tests.images import add_noise, psnr, scene
from torchpatch.metrics import WScore
from torchpatch.transforms import Denoise


def test_the_metric_counts_every_image_once():
    batches = [torch.randn(count, 1, side, side).cumsum(-1) for count, side in ((3, 16), (1, 30), (0, 16))]
    metrics = pickle.loads(pickle.dumps(MetricCollection({"w": WScore(patch_size=7)})))
    for batch in batches:
        metrics.update(batch, torch.zeros_like(batch))
    scores = torch.cat([tp.WScore(patch_size=7, reduction="none")(batch, 0 * batch) for batch in batches])
    torch.testing.assert_close(metrics.compute()["w"], scores.mean())
    metrics.reset()
    torch.testing.assert_close(metrics(batches[1].half(), 0 * batches[1].half())["w"], scores[3], rtol=1e-3, atol=0)


def test_the_metric_is_differentiable():
    denoised = torch.randn(1, 1, 16, 16, requires_grad=True)
    gradients = (
        torch.autograd.grad(score(denoised, 0 * denoised.detach()), denoised) for score in (WScore(), tp.WScore())
    )
    torch.testing.assert_close(*gradients)


def photo(channels=3):
    return (255 * add_noise(scene(24, 28, channels))[0]).round().clamp(0, 255).to(torch.uint8)


def denoised(image, sigma=25):
    return tp.NLM()(image.float(), sigma).detach().round()


@pytest.mark.parametrize("method", ["nlm", tp.NLM()], ids=["name", "module"])
def test_the_transform_denoises_images_and_leaves_annotations(method):
    image = photo()
    sample = {
        "image": tv_tensors.Image(image),
        "video": tv_tensors.Video(torch.stack([image, image])),
        "mask": tv_tensors.Mask(image[0] > 128),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 5, 6]], format="XYXY", canvas_size=(24, 28)),
        "labels": torch.tensor([3]),
    }
    result = pickle.loads(pickle.dumps(v2.Compose([Denoise(method, sigma=25)])))(sample)
    assert all(result[key] is sample[key] for key in ("mask", "boxes", "labels"))
    assert (type(result["image"]), type(result["video"])) == (tv_tensors.Image, tv_tensors.Video)
    assert result["image"].dtype == torch.uint8
    for picture in (result["image"], result["video"][1]):
        assert (picture - denoised(image)).abs().max() <= 1


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "I;16", "F", "P"])
def test_the_transform_keeps_a_pil_images_mode_and_alpha(mode):
    source = Image.fromarray(photo(4).movedim(0, -1).numpy())
    image = source.convert("L").convert(mode) if mode == "I;16" else source.convert(mode)
    result = Denoise(tp.NLM(), sigma=25)(image)
    assert result.mode == ("RGBA" if mode == "P" else mode)
    before, after = (
        torch.tensor(np.atleast_3d(one).astype(np.float32)).movedim(-1, 0)
        for one in (image.convert(result.mode), result)
    )
    colours = len(before) - result.mode.endswith("A")
    assert (after[:colours] - denoised(before[:colours])).abs().max() <= 1
    assert torch.equal(after[colours:], before[colours:])


def test_the_transform_has_a_gradient_only_if_the_image_has():
    transform, image = Denoise(tp.NLM()), photo().float()
    assert not transform(image).requires_grad
    assert transform(image.requires_grad_()).requires_grad


def test_the_transform_names_bad_options():
    with pytest.raises(ValueError, match="method must be one of"):
        Denoise("median")
    with pytest.raises(ValueError, match="sigma must be finite"):
        Denoise(sigma=-1)


def test_a_denoiser_is_the_prior_of_deepinverses_plug_and_play_solver():
    deepinv = pytest.importorskip("deepinv")
    clean = scene(48, 48)
    physics = deepinv.physics.Inpainting((1, 48, 48), mask=(torch.rand(1, 48, 48) < 0.6).float())
    measured = physics.A(add_noise(clean, 0.02))
    solver = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(denoiser=tp.NLM()),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 10.0, "g_param": torch.logspace(-0.3, -1.3, 12).tolist()},
        max_iter=12,
    )
    assert psnr(measured, clean) < 12
    assert psnr(solver(measured, physics), clean) > 28
