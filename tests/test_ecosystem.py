"""torchmetrics, torchvision, DeepInverse, and other people's denoisers."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchmetrics import MeanSquaredError, MetricCollection
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchpatch as tp
from tests.support.images import add_noise, psnr, scene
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


def test_a_mixed_collection_takes_named_images_and_refuses_others():
    clean = scene(32, 32)
    noisy, mixed = add_noise(clean), MetricCollection({"mse": MeanSquaredError(), "w": WScore()})
    result = noisy.lerp(clean, 0.9)
    for collection in (mixed, mixed.clone()):
        for call in (collection, collection.update):
            with pytest.raises(TypeError, match="preds=denoised, target=clean, noisy=noisy"):
                call(result, clean)
        collection.reset()
        collection.update(preds=result, target=clean, noisy=noisy)
        expected = {"mse": (result - clean).square().mean(), "w": tp.WScore()(result, noisy)}
        torch.testing.assert_close(collection(preds=result, target=clean, noisy=noisy), expected)
        torch.testing.assert_close(collection.compute(), expected)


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


@pytest.mark.parametrize("wrap", [lambda denoiser: denoiser, tp.Prior], ids=["plain", "prior"])
def test_deepinverses_wrappers_take_our_denoisers(wrap):
    models, clean = pytest.importorskip("deepinv").models, scene(32, 32).clamp_min(0).expand(2, -1, -1, -1)
    noisy, denoiser = 0.02 * torch.poisson(clean / 0.02), wrap(tp.NLM())
    assert psnr(models.AnscombeDenoiser(denoiser)(noisy, 0.001, 0.02), clean) > psnr(noisy, clean) + 4
    assert psnr(models.EquivariantDenoiser(denoiser)(noisy, 0.1), clean) > psnr(noisy, clean) + 4


@pytest.mark.parametrize("channels", [1, 3])
def test_the_prior_gives_drunet_one_map_that_is_high_at_holes(channels):
    network = pytest.importorskip("deepinv").models.DRUNet(channels, channels, nb=1, nc=(4, 4, 4, 4), pretrained=None)
    told, holed = [], torch.ones(2, channels, 32, 32)
    holed[:, -1, :8:2, :8:2] = 0
    network.register_forward_pre_hook(lambda _, arguments: told.append(arguments[1]))
    assert tp.Prior(network)(holed, 0.01).shape == holed.shape
    assert told[0][0, 0, 4, 4] > 0.1
    assert told[0][0, 0, 28, 28] == pytest.approx(0.01)


def test_an_unfolded_network_trains_on_after_its_sigma_crosses_zero():
    deepinv = pytest.importorskip("deepinv")
    clean, physics = scene(24, 24), deepinv.physics.Denoising()
    network = deepinv.unfolded.unfolded_builder(
        "HQS",
        prior=deepinv.optim.PnP(tp.NLM(search_size=7)),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "g_param": 0.25},
        trainable_params=["g_param"],
        max_iter=1,
    )
    (sigma,) = network.init_params_algo["g_param"]
    noisy, optimizer, history = add_noise(clean, 0.02), torch.optim.Adam([sigma], 0.3), []
    for _ in range(3):
        optimizer.zero_grad()
        (network(noisy, physics) - clean).square().mean().backward()
        optimizer.step()
        history.append(sigma.item())
    assert history[0] < 0
    assert sigma.grad.abs() > 0
    assert network.requires_grad_(False)(noisy, physics).isfinite().all()


def test_the_sign_of_a_learned_sigma_does_not_matter():
    noisy, nlm = add_noise(scene(16, 16)), tp.NLM(search_size=5)
    sigmas = [torch.tensor(value, requires_grad=True) for value in (0.1, -0.1)]
    results = [nlm(noisy, 1 * sigma) for sigma in sigmas]
    positive, negative = torch.autograd.grad(sum(result.square().sum() for result in results), sigmas)
    assert torch.equal(*results)
    assert positive == -negative != 0
    for illegal in (torch.tensor(-0.1), torch.tensor(torch.nan, requires_grad=True)):
        with pytest.raises(ValueError, match="sigma must be finite and at least 0"):
            nlm(noisy, illegal)


@pytest.mark.parametrize("sigma", [0.1, torch.tensor(0.1)])
def test_blind_as_a_prior_says_what_to_do(sigma):
    with pytest.raises(TypeError, match=r"plug-and-play.*use the denoiser without Blind"):
        tp.Blind(tp.NLM())(scene(16, 16), sigma)


def photons():
    """A 12-bit frame whose noise depends on brightness, and its clean image."""
    clean = 2000 * scene(128, 160)[0, 0]
    return (16 * torch.poisson(clean / 16)).numpy().astype(np.uint16), clean.numpy()


def sigma_filter(noisy, sigma):
    """The mean of the neighbours that lie within three sigmas."""
    windows = torch.nn.functional.pad(noisy, (2, 2, 2, 2), "reflect").unfold(2, 5, 1).unfold(3, 5, 1).flatten(4)
    close = (windows - noisy[..., None]).abs() < 3 * sigma.view(-1, 1, 1, 1, 1)
    return (windows * close).sum(-1) / close.sum(-1)


def total_variation():
    return pytest.importorskip("deepinv").models.TVDenoiser(n_it_max=300, crit=0)


@pytest.mark.slow
@pytest.mark.parametrize("build", [lambda: sigma_filter, total_variation], ids=["function", "deepinverse"])
def test_a_foreign_method_works_in_tiles_on_real_noise(build):
    (noisy, clean), method, shapes = photons(), build(), set()

    def watched(image, sigma):
        shapes.add(image.shape[-2:])
        return method(image, sigma)

    whole = tp.denoise(noisy, method=method)
    tiled = tp.denoise(noisy, method=watched, tile_size=64, margin=16)
    assert all(height * width < noisy.size for height, width in shapes)
    assert (whole - clean).std() < 0.6 * (noisy - clean).std()
    assert (tiled - whole.astype(float)).std() < 0.03 * (noisy - clean).std()


class Fade(tp.Denoiser):
    """Draws each pixel towards the whole image's mean, which a tile cannot know."""

    reach = 0

    def forward(self, noisy, sigma=None, *, mean=None):
        self.means.append(mean)
        return noisy.lerp(noisy.mean() if mean is None else mean, 0.05)

    def image_statistics(self, batch, sigma=None):
        return {"mean": batch.mean()}


def test_blind_hands_on_every_statistic_of_the_whole_image():
    fade, (noisy, _) = Fade(), photons()
    fade.means = []
    batch = torch.from_numpy(noisy.astype(np.float32))[None, None]
    blind = tp.Blind(fade)
    statistics = blind.image_statistics(batch)
    torch.testing.assert_close(blind(batch, **statistics), blind(batch))
    fade.means.clear()
    tp.denoise(noisy, method=fade, tile_size=48)
    assert len(fade.means) > 1
    assert {round(float(mean / statistics["mean"]), 2) for mean in fade.means} == {1.0}


@pytest.mark.slow
def test_tuning_cawf_with_no_options_improves_it():
    clean, cawf = scene(64, 64), tp.CAWF()
    noisy = add_noise(clean)
    before = psnr(cawf(noisy, 0.1), clean)
    tp.tune(cawf, noisy, 0.1, progress=False)
    assert psnr(cawf(noisy, 0.1), clean) > before + 0.1


@pytest.mark.slow
def test_nothing_asks_a_denoiser_for_its_class():
    methods = {name for name in tp.__all__ if tp.Denoiser in getattr(getattr(tp, name), "__mro__", ())[1:]}
    assert {"CAWF", "Blind"} < methods
    for path in Path(tp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, kind]) | ast.MatchClass(cls=kind):
                    named = {getattr(part, "id", getattr(part, "attr", None)) for part in ast.walk(kind)}
                    assert not named & methods, f"{path}:{node.lineno}"
