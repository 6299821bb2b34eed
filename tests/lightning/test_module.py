import io
import sys
import warnings
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchpatch as tp
from tests.support.images import add_noise, scene
from torchpatch.io import ImageFileError, read_image, write_image
from torchpatch.lightning import (
    BandwidthCNN,
    DenoisingData,
    DenoisingModule,
    ImageLogger,
    LossTerm,
    PredictionWriter,
    ResidualCNN,
    folders,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|no logger|made grey)")
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}


@pytest.fixture
def images(tmp_path):
    """Folders `clean` and `noisy`, of five 8-bit colour pairs with noise of 20."""
    for index, clean in enumerate(0.2 + 0.6 * scene(40, 44, channels=3, batch=5)):
        write_image(tmp_path / "clean" / f"{index}.png", clean)
        write_image(tmp_path / "noisy" / f"{index}.bmp", add_noise(clean, 20 / 255, index))
    return tmp_path


def data_from(root, *kinds, **options):
    sizes = {"crop_size": 24, "batch_size": 4, "steps_per_epoch": 2}
    data = DenoisingData(**{f"{kind}_dir": root / kind for kind in kinds}, **sizes | options)
    data.setup("fit")
    return data


def trainer(steps=2, **options):
    return Trainer(**{"max_steps": steps, "logger": False, "enable_checkpointing": False} | QUIET | options)


def first_batch(data):
    return next(iter(data.train_dataloader()))


def test_synthetic_noise_has_a_sigma_for_each_crop(images):
    batch = first_batch(data_from(images, "clean", sigma=(10, 50), batch_size=64, channels=3))
    assert batch["noisy"].shape == (64, 3, 24, 24)
    assert 10 <= 255 * batch["sigma"].min() < 15 < 45 < 255 * batch["sigma"].max() <= 50
    torch.testing.assert_close((batch["noisy"] - batch["clean"]).std((1, 2, 3)), batch["sigma"], rtol=0.1, atol=0)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [None, 20])
def test_pairs_are_cut_alike_and_know_their_sigma(images, sigma, channels):
    batch = first_batch(data_from(images, "clean", "noisy", sigma=sigma, channels=channels, batch_size=16))
    torch.testing.assert_close((batch["noisy"] - batch["clean"]).std((1, 2, 3)), batch["sigma"], rtol=0.15, atol=0)


def test_noisy_images_alone_get_an_estimated_sigma_and_refuse_a_supervised_loss(images):
    data = data_from(images, "noisy", channels=3)
    assert first_batch(data).keys() == {"noisy", "sigma"}
    torch.testing.assert_close(255 * first_batch(data)["sigma"], torch.full((4,), 20.0), rtol=0.15, atol=0)
    with pytest.raises(ValueError, match="'mse' needs clean images"):
        trainer().fit(DenoisingModule(tp.NLM()), data)


def test_crops_take_all_eight_turns_and_never_come_from_held_out_files(tmp_path):
    for index in range(4):
        write_image(tmp_path / "clean" / f"{index}.png", np.array([[0, 1], [2, 3]], np.uint8) + 10 * index)
    data = data_from(tmp_path, "clean", crop_size=2, batch_size=400, validation_share=0.25)
    crops = {tuple(crop) for crop in (255 * first_batch(data)["clean"]).round().flatten(1).tolist()}
    (held_out,) = data.val_dataloader()
    assert len(crops) == 3 * 8
    assert round(255 * held_out["clean"].min().item()) not in {min(crop) for crop in crops}


def test_crops_are_new_in_each_epoch_and_the_same_however_they_are_loaded(images, monkeypatch):
    module, seen = DenoisingModule(nn.Conv2d(1, 1, 1)), []
    module.on_train_batch_start = lambda batch, _: seen.append(batch)
    trainer(4).fit(module, data_from(images, "clean"))
    first = seen[:2]
    assert len({crop.sum().item() for batch in seen for crop in batch["noisy"]}) == 16
    monkeypatch.setattr(folders, "_MOST_BYTES_KEPT", 0)
    torch.testing.assert_close(list(data_from(images, "clean", num_workers=1).train_dataloader()), first)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda root: [path.unlink() for path in (root / "noisy").iterdir()], "noisy: holds no images"),
        (lambda root: (root / "noisy").rename(root / "gone"), "noisy: No such file"),
        (lambda root: (root / "clean" / "3.png").write_text("hello"), "3.png: is not an image"),
        (lambda root: (root / "clean" / "2.png").unlink(), "2.bmp: has no clean image of the same name"),
        (lambda root: write_image(root / "clean" / "2.tif", torch.ones(9, 9)), "2.bmp: has more than one clean"),
        (lambda root: Image.new("L", (30, 30)).save(root / "noisy" / "1.bmp"), "1.bmp: holds 1 x 30x30 pixels, but"),
        (lambda root: [np.save(root / k / "n.npy", [[np.nan]]) for k in ("noisy", "clean")], "n.npy: 1 of its values"),
    ],
)
def test_a_bad_folder_is_named_before_training(images, spoil, message):
    spoil(images)
    with pytest.raises(ImageFileError, match=message):
        data_from(images, "clean", "noisy")


def test_a_small_image_is_left_out_of_training_but_not_of_testing(images):
    write_image(images / "clean" / "small.png", torch.ones(9, 30))
    with pytest.warns(UserWarning, match=r"1 of the 6 images are smaller.*small\.png, with 9x30"):
        data = data_from(images, "clean", batch_size=64)
    assert first_batch(data)["clean"].shape == (64, 1, 24, 24)
    assert len(data.test_dataloader()) == 6
    with pytest.raises(ImageFileError, match="is 40x44 pixels, and no image fits crop_size 41"):
        data_from(images, "clean", crop_size=41)


def test_colour_is_not_dropped_silently(images):
    with pytest.warns(UserWarning, match="5 of the 5 images are in colour.*channels to 3"):
        data_from(images, "clean")
    with warnings.catch_warnings(action="error"):
        data_from(images, "clean", channels=3)


def store_as(root, dtype, white, black=0):
    for index, image in enumerate(scene(40, 44, batch=3)):
        write_image(root / "clean" / f"{index}.tif", (black + white * image[0].numpy()).astype(dtype))


@pytest.mark.parametrize(
    ("dtype", "white", "black"),
    [
        ("u1", 255, 0),
        ("u2", 4095, 0),
        ("u2", 65535, 0),
        ("i2", 900, -400),
        ("f4", 1, 0),
        ("f4", 3e3, 1e4),
        ("f4", 1e-5, 0),
    ],
)
def test_the_8_bit_sigma_suits_any_depth(tmp_path, dtype, white, black):
    store_as(tmp_path, dtype, white, black)
    with warnings.catch_warnings(action="error"):
        batch = first_batch(data_from(tmp_path, "clean", sigma_8bit=51))
    in_file_units = (batch["noisy"] - batch["clean"]).std() * (1 if dtype == "f4" else np.iinfo(dtype).max)
    assert 0.13 < in_file_units / white < 0.21  # the scene spans about three quarters of `white`


@pytest.mark.parametrize(
    ("dtype", "white", "wrong", "right"),
    [("u1", 255, 0.1, 2), ("u2", 4095, 25, 400), ("u2", 65535, (10, 50), (1e3, 9e3)), ("f4", 1, 25, 0.1)],
)
def test_a_sigma_in_the_wrong_units_gets_a_warning(tmp_path, dtype, white, wrong, right):
    store_as(tmp_path, dtype, white)
    with pytest.warns(UserWarning, match="in the files' own units.*sigma_8bit"):
        data_from(tmp_path, "clean", sigma=wrong)
    with warnings.catch_warnings(action="error"):
        data_from(tmp_path, "clean", sigma=right)


def test_a_sigma_far_from_the_files_noise_gets_a_warning(images):
    with pytest.warns(UserWarning, match=r"sigma is 200 .* about (19|20)"):
        data_from(images, "clean", "noisy", sigma=200, channels=3)


@pytest.fixture
def photons(tmp_path):
    """Two 12-bit pairs with different gains, whose noise depends on brightness."""
    for index, (clean, gain) in enumerate(zip(scene(128, 128, batch=2), (4, 16), strict=True)):
        write_image(tmp_path / "clean" / f"{index}.tif", (2000 * clean[0]).numpy().astype("u2"))
        counts = gain * torch.poisson(2000 * clean[0] / gain)
        write_image(tmp_path / "noisy" / f"{index}.tif", counts.numpy().astype("u2"))
    return tmp_path


def test_blind_is_trained_under_the_noise_model_that_denoise_applies(photons):
    module, results = DenoisingModule(tp.Blind(tp.NLM(search_size=7), strength=1.2)), []
    module.on_test_batch_end = lambda result, *_: results.append(result)
    trainer().test(module, data_from(photons, "clean", "noisy"), verbose=False)
    assert len(results) == 2
    for index, result in enumerate(results):
        pixels = read_image(photons / "noisy" / f"{index}.tif").pixels
        expected = tp.denoise(pixels, method=module.model)
        assert np.abs(expected.astype(int) - pixels).mean() > 20
        # `denoise` also looks out for hot pixels and stars, which may change a few.
        assert np.quantile(np.abs(65535 * result[0, 0].numpy() - expected), 0.98) < 0.6


def test_a_crop_gets_the_noise_model_of_its_whole_file(photons):
    module, seen = DenoisingModule(tp.Blind(tp.NLM(search_size=5))), []
    module.model.register_forward_pre_hook(lambda _, arguments: seen.append(arguments))
    batches = []
    module.on_train_batch_start = lambda batch, _: batches.append(batch)
    trainer(1).fit(module, data_from(photons, "clean", "noisy", batch_size=12, validation_share=0))
    (noisy, noise), clean = seen[0], batches[0]["clean"]
    assert len(noise.sigmas.unique(dim=0)) == 2
    torch.testing.assert_close(
        ((noisy - clean) / noise.sigma_map(clean)).std((1, 2, 3)), torch.ones(12), atol=0.25, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kinds", "loss"), [("clean noisy", "log_mse"), ("noisy", "sure"), ("clean", "mse")])
def test_blind_improves_on_pairs_on_noisy_images_and_on_clean_ones(photons, kinds, loss):
    model = tp.Blind(tp.NLM(bandwidth=0.05, search_size=7))
    module = DenoisingModule(model, losses={loss: 1.0}, scalar_learning_rate=0.5)
    pairs = data_from(photons, "clean", "noisy")
    before = trainer().test(module, pairs, verbose=False)[0]["test/psnr"]
    trainer(10).fit(module, data_from(photons, *kinds.split(), steps_per_epoch=10, validation_share=0))
    assert trainer().test(module, pairs, verbose=False)[0]["test/psnr"] > before + 2


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
@pytest.mark.parametrize("build", [lambda: ResidualCNN(width=4, depth=2), lambda: tp.NLM(bandwidth=0.1, search_size=5)])
def test_weights_in_16_bits_learn_as_in_32(images, precision, build):
    def learnt(precision):
        torch.manual_seed(0)
        module = DenoisingModule(build(), learning_rate=0.02, scalar_learning_rate=0.2)
        run = trainer(12, precision=precision, gradient_clip_val=0.01, accumulate_grad_batches=2)
        data = data_from(images, "clean", steps_per_epoch=24, batch_size=1)
        before = trainer().test(module, data, verbose=False)[0]["test/psnr"]
        run.fit(module, data)
        return trainer().test(module.float(), data, verbose=False)[0]["test/psnr"] - before

    assert learnt(precision) > 0.9 * learnt("32-true") > 1


def test_a_float16_step_that_overflows_is_skipped(images):
    module = DenoisingModule(nn.Conv2d(1, 1, 1), losses={"mse": 3e3}, learning_rate=0.01)
    before = module.model.weight.detach().half()
    trainer(1, precision="16-true").fit(module, data_from(images, "clean"))
    assert torch.equal(module.model.weight, before)
    trainer(10, precision="16-true").fit(module, data_from(images, "clean", steps_per_epoch=10))
    assert 0 < (module.model.weight - before).abs() < 0.1


def test_images_reach_a_worker_that_is_not_forked_without_an_open_file_each(photons):
    """A fork server can be sent 256 open files, and each tensor is one."""

    class NoTensors(ForkingPickler):
        def persistent_id(self, value):
            assert not isinstance(value, torch.Tensor)

    data = data_from(photons, "clean", "noisy")
    trainer(1).fit(DenoisingModule(tp.Blind(tp.NLM(search_size=5))), data)
    for loader in (data.train_dataloader(), data.val_dataloader()):
        NoTensors(io.BytesIO()).dump(loader.dataset)


@pytest.mark.parametrize("kind", [ResidualCNN, BandwidthCNN])
def test_a_network_takes_grey_and_colour_whichever_it_was_built_for(kind):
    grey, colour, noisy = kind(width=2), kind(channels=3, width=2), add_noise(scene(16, 16, channels=3))
    with torch.no_grad():
        for value in (*grey.parameters(), *colour.parameters()):
            value += 0.1 * torch.randn_like(value)
    assert grey(noisy, 0.1).shape == noisy.shape
    assert colour(noisy[:, :1], 0.1).shape == (1, 1, 16, 16)
    if kind is ResidualCNN:
        torch.testing.assert_close(grey(noisy, 0.1)[:, 1:2], grey(noisy[:, 1:2], 0.1))
    with pytest.raises(ValueError, match="channels=3, but the image has 2"):
        colour(noisy[:, :2], 0.1)


def test_the_loss_is_the_weighted_sum(images):
    denoiser, data = tp.NLM(), data_from(images, "clean", sigma=(10, 50))
    batch = first_batch(data)
    noisy, clean, sigma = batch["noisy"], batch["clean"], batch["sigma"]
    result = denoiser(noisy, sigma).detach()
    terms = {
        "mse": (result - clean).square().mean(),
        "log_mse": (result - clean).square().mean((1, 2, 3)).log().mean(),
        "whiteness": tp.WhitenessLoss()(result, noisy, sigma),
        "wdm": tp.WDMLoss()(result, clean),
        "l1": (result - clean).abs().mean(),
        "score": tp.WScore()(result, noisy),
    }
    losses = {"mse": 2.0, "log_mse": 0.1, "whiteness": 0.3, "wdm": 4.0}
    losses |= {"l1": LossTerm(nn.L1Loss(reduction="none"), 5.0), "score": LossTerm(tp.WScore(), 0.0)}
    run = trainer(1)
    run.fit(DenoisingModule(denoiser, losses=losses), data)
    torch.testing.assert_close({name: run.callback_metrics[f"train/{name}"] for name in terms}, terms)
    total = sum(getattr(losses[name], "weight", losses[name]) * value for name, value in terms.items())
    torch.testing.assert_close(run.callback_metrics["train/loss"], total)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["whiteness", "sure"])
def test_nlm_improves_with_no_clean_image(images, loss):
    module = DenoisingModule(tp.NLM(bandwidth=8.0), losses={loss: 1.0}, scalar_learning_rate=0.4)
    pairs = data_from(images, "clean", "noisy", sigma=20)
    before = trainer().test(module, pairs, verbose=False)[0]["test/psnr"]
    trainer(12).fit(module, data_from(images, "noisy", sigma=20, steps_per_epoch=12))
    assert trainer().test(module, pairs, verbose=False)[0]["test/psnr"] > before + 1


def test_rates_warm_up_and_decay_as_a_cosine(images):
    module, rates = DenoisingModule(BandwidthCNN(width=2, depth=2), learning_rate=0.01, warmup_steps=1), []
    module.on_before_optimizer_step = lambda optimizer: rates.append([one["lr"] for one in optimizer.param_groups])
    trainer(4, precision="bf16-mixed").fit(module, data_from(images, "clean"))
    np.testing.assert_allclose(rates, np.outer([0.5, 1, 0.75, 0.25], [0.05, 0.01, 0.01]))


def saved(module, path):
    run = trainer()
    run.strategy.connect(module)
    run.save_checkpoint(path)
    return path


@pytest.mark.parametrize(
    "build",
    [
        lambda: tp.NLM(distance="wdm", patch_size=3, self_weight="max", subtract_noise=False),
        lambda: tp.AdaptiveNLM(search_size=7, correlated=False),
        lambda: tp.CAWF(num_patches=4, psf=tp.gaussian_psf(0.8), stride=2),
        lambda: tp.AWF(rho=0.6),
        lambda: tp.RCR(patch_size=7, num_atoms=9, iterations=2),
        lambda: tp.Cascade(),
        lambda: tp.CascadeNet(),
        lambda: tp.Blind(tp.NLM(search_size=5), strength=1.5),
        lambda: BandwidthCNN(denoiser=tp.NLM(patch_size=3), width=3),
        lambda: ResidualCNN(depth=2),
    ],
)
def test_a_checkpoint_of_our_own_classes_needs_no_other_argument(build, tmp_path):
    losses = {"sure": 2.0, "white": LossTerm(tp.WhitenessLoss(stride=2), 0.5), "rcr": tp.ResidualCorrelationLoss()}
    module, noisy = DenoisingModule(build(), losses=losses, learning_rate=0.3), add_noise(scene(20, 20))
    with torch.no_grad():
        for value in module.parameters():
            value += 0.01 * torch.randn_like(value)
        loaded = DenoisingModule.load_from_checkpoint(saved(module, tmp_path / "a.ckpt"), weights_only=True)
        assert torch.equal(loaded(noisy, 0.1), module(noisy, 0.1))
    assert (loaded.learning_rate, loaded.losses["white"].loss.stride, loaded.losses["sure"]) == (0.3, 2, 2.0)


def test_your_own_network_and_losses_are_passed_back_in(tmp_path):
    module = DenoisingModule(nn.Conv2d(1, 1, 1), losses={"l1": nn.L1Loss()})
    path = saved(module, tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=r"Conv2d.*pass it as model="):
        DenoisingModule.load_from_checkpoint(path, losses={"mse": 1.0})
    with pytest.raises(ValueError, match=r"L1Loss.*pass it as losses="):
        DenoisingModule.load_from_checkpoint(path, model=nn.Conv2d(1, 1, 1))
    loaded = DenoisingModule.load_from_checkpoint(path, model=nn.Conv2d(1, 1, 1), losses={"mse": 1.0})
    assert torch.equal(loaded.model.weight, module.model.weight)


def test_a_checkpoint_that_names_another_class_or_format_is_refused(tmp_path, monkeypatch):
    (tmp_path / "not_ours.py").write_text("class Net: ...")
    monkeypatch.syspath_prepend(tmp_path)
    path = saved(DenoisingModule(tp.NLM()), tmp_path / "a.ckpt")
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["torchpatch"]["options"]["model"]["class"] = "not_ours.Net"
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match=r"names 'not_ours\.Net'"):
        DenoisingModule.load_from_checkpoint(path)
    assert "not_ours" not in sys.modules
    checkpoint["torchpatch"]["format"] = 2
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match="needs a newer torchpatch"):
        DenoisingModule.load_from_checkpoint(path)


def test_the_input_the_result_and_the_w_map_reach_tensorboard(images):
    run = trainer(logger=True, default_root_dir=images, callbacks=[ImageLogger(count=1)])
    run.fit(DenoisingModule(tp.NLM()), data_from(images, "clean", validation_share=0.4))
    events = EventAccumulator(run.log_dir).Reload()
    assert sorted(events.Tags()["images"]) == ["image_0/input", "image_0/result", "image_0/w_map"]
    assert (events.Images("image_0/w_map")[0].height, events.Images("image_0/w_map")[0].width) == (40, 44)


@pytest.mark.parametrize("channels", [1, 3])
def test_prediction_keeps_names_depth_and_alpha_and_never_overwrites(tmp_path, channels):
    rng = np.random.default_rng(0)
    inputs = {"a.png": rng.integers(0, 65535, (9, 8, 4), np.uint16), "b/a.tif": rng.random((2, 7, 9), np.float32)}
    for name, pixels in inputs.items():
        write_image(tmp_path / "in" / name, pixels)
    halve = nn.Conv2d(channels, channels, 1, groups=channels, bias=False)
    nn.init.constant_(halve.weight, 0.5)
    module, data = DenoisingModule(halve), DenoisingData(noisy_dir=tmp_path / "in", channels=channels)
    trainer(callbacks=[PredictionWriter(tmp_path / "out")]).predict(module, data)
    np.testing.assert_allclose(read_image(tmp_path / "out/a.png"), inputs["a.png"] * [0.5, 0.5, 0.5, 1], atol=0.51)
    np.testing.assert_allclose(read_image(tmp_path / "out/b/a.tif"), inputs["b/a.tif"] / 2, rtol=1e-6)
    with pytest.raises(ImageFileError, match="exists"):
        trainer(callbacks=[PredictionWriter(tmp_path / "out")]).predict(module, data)


def test_prediction_is_denoise_and_a_bad_file_does_not_stop_the_others(photons):
    holed = read_image(photons / "noisy" / "0.tif").pixels.astype("f4")
    holed[5, 5] = np.nan
    write_image(photons / "noisy" / "holed.tif", holed)
    (photons / "noisy" / "0_empty.png").touch()
    module, writer = DenoisingModule(tp.NLM(search_size=7)), PredictionWriter(photons / "out")
    with pytest.warns(UserWarning, match="skipped"), pytest.raises(ImageFileError, match=r"0_empty\.png"):
        trainer(callbacks=[writer]).predict(module, DenoisingData(noisy_dir=photons / "noisy"))
    for name in ("0.tif", "1.tif", "holed.tif"):
        expected = tp.denoise(read_image(photons / "noisy" / name), method=module.model)
        np.testing.assert_array_equal(read_image(photons / "out" / name), expected)


def test_prediction_returns_tensors(images):
    module = DenoisingModule(tp.NLM(search_size=5))
    results = trainer().predict(module, DenoisingData(noisy_dir=images / "noisy", sigma=20, channels=3))
    expected = module(read_image(images / "noisy" / "2.bmp").to_tensor(), 20 / 255)
    torch.testing.assert_close(results[2], expected, atol=0.51 / 255, rtol=0)


def test_a_deblurring_layer_trains_and_comes_back_from_its_checkpoint(tmp_path):
    module = DenoisingModule(tp.Deblur(tp.NLM(search_size=5), psf=tp.gaussian_psf(1.0).float(), steps=2))
    clean = scene(24, 24, batch=2).float()
    batch = {"noisy": add_noise(module.model.blur(clean), 0.05), "clean": clean, "sigma": torch.full((2,), 0.05)}
    before = (module(batch["noisy"], 0.05) - clean).square().mean()
    fitter = trainer(steps=10)
    fitter.fit(module, torch.utils.data.DataLoader([batch], batch_size=None))
    fitter.save_checkpoint(tmp_path / "last.ckpt")
    after = tp.load(tmp_path / "last.ckpt")(batch["noisy"], 0.05)
    assert (after - clean).square().mean() < 0.97 * before
