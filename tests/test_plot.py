import io

import numpy as np
import pytest
import torch
from matplotlib import pyplot

from tests.support.images import add_noise, scene
from torchpatch import plot, whiteness

CLEAN = scene(24, 32)
NOISY = add_noise(CLEAN)
PLACES = torch.tensor([[5, 6], [7, 9], [5, 6]])
DRAWINGS = {
    "compare": lambda **options: plot.compare({"noisy": NOISY}, zoom=(2, 3, 8), **options),
    "residual": lambda **options: plot.residual(CLEAN, NOISY, **options),
    "w_map": lambda **options: plot.w_map(CLEAN, NOISY, **options),
    "error_map": lambda **options: plot.error_map((CLEAN - NOISY).square(), **options),
    "weights": lambda **options: plot.weights(NOISY, torch.tensor([0.5, -0.1, 0.6]), PLACES, pixel=(5, 6), **options),
}


@pytest.fixture(autouse=True)
def _close_figures():
    pyplot.close("all")  # other modules' tests may have left some
    yield
    pyplot.close("all")


def shown(ax):
    return np.asarray(ax.images[0].get_array())


@pytest.mark.parametrize("name", DRAWINGS)
def test_draws_on_the_given_axes_and_returns_their_figure(name):
    figure = pyplot.figure()
    ax = figure.subfigures(1, 2)[1].add_subplot()
    assert DRAWINGS[name](ax=ax) is figure
    assert len(ax.images) == 1
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize("name", ["residual", "w_map", "error_map", "weights"])
def test_maps_have_labelled_axes_and_a_colour_bar(name):
    (ax,) = DRAWINGS[name]().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("column", "row")
    assert ax.child_axes[0].get_ylabel()


def test_compare_shares_one_scale_and_enlarges_the_region():
    first, second = plot.compare({"a": CLEAN, "b": CLEAN / 2}, zoom=(2, 3, 8, 10), value_range=(0, 2)).axes
    np.testing.assert_allclose(shown(first), CLEAN[0, 0] / 2)
    np.testing.assert_allclose(shown(second), CLEAN[0, 0] / 4)
    np.testing.assert_array_equal(shown(first.child_axes[0]), shown(first)[2:10, 3:13])


def test_compare_divides_one_axes_or_fills_several():
    _, axes = pyplot.subplots(1, 3)
    plot.compare({"a": CLEAN, "b": NOISY}, ax=axes[0])
    plot.compare({"c": CLEAN, "d": NOISY}, ax=axes[1:])
    assert [ax.get_title() for ax in (*axes[0].child_axes, *axes[1:])] == ["a", "b", "c", "d"]


def test_arrays_tensors_and_units_give_the_same_picture():
    colour = (255 * scene(24, 32, channels=3)).round()
    array = colour[0].movedim(0, -1).numpy()
    forms = [colour.clone().requires_grad_(), colour[0] / 255, array.astype(np.uint8), array.astype(">u2") * 257]
    pictures = [shown(plot.compare({"image": form}).axes[0]) for form in forms]
    assert pictures[0].shape == (24, 32, 3)
    for picture in pictures[1:]:
        np.testing.assert_allclose(picture, pictures[0], atol=1e-6)


def test_titles_stay_text_and_awkward_images_render():
    star = torch.zeros(24, 32)
    star[3, 4] = 1
    figure = plot.compare({r"$\notmaths$": star, "missing": torch.full((24, 32), torch.nan)})
    figure.savefig(io.BytesIO(), dpi=30)
    np.testing.assert_array_equal(shown(figure.axes[0]), star)


def test_the_residual_of_unsigned_integers_does_not_wrap():
    (ax,) = plot.residual(np.full((4, 4), 9, np.uint8), np.full((4, 4), 7, np.uint8)).axes
    assert (shown(ax) == -2).all()
    assert ax.images[0].get_clim() == (-2, 2)


def test_maps_show_their_quantities():
    expected = whiteness.w_map(NOISY - CLEAN, patch_size=7)[0, 0]
    np.testing.assert_allclose(shown(plot.w_map(CLEAN, NOISY, patch_size=7).axes[0]), expected, rtol=1e-4)
    np.testing.assert_allclose(shown(DRAWINGS["error_map"]().axes[0]), (CLEAN - NOISY)[0, 0].abs(), rtol=1e-5)


def test_weights_of_a_repeated_coordinate_add_up():
    dots = DRAWINGS["weights"]().axes[0].collections[0]
    assert dots.get_offsets().tolist() == [[6, 5], [9, 7]]
    np.testing.assert_allclose(dots.get_array(), [1.1, -0.1], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.compare({}), "at least one"),
        (lambda: plot.compare({"batch": scene(batch=2)}), "one image"),
        (lambda: plot.compare({"a": CLEAN}, zoom=(20, 0, 8)), "zoom .* 24×32"),
        (lambda: plot.compare({"a": CLEAN}, zoom=4), "zoom"),
        (lambda: plot.compare({"a": CLEAN}, value_range=(1, 1)), "value_range"),
        (lambda: plot.compare({"a": CLEAN}, ax=[]), "one for each"),
        (lambda: plot.residual(CLEAN, scene()), "the same"),
        (lambda: plot.weights(CLEAN, torch.ones(2, 3), PLACES), "one pixel's"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not pyplot.get_fignums()
