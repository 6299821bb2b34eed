import numpy as np
import torch

from torchpatch.ops.tables import look_up


def test_each_pixel_gets_the_entries_of_its_interval(backend):
    generator = torch.Generator().manual_seed(0)
    image = torch.randint(-2, 12, (2, 3, 40, 30), generator=generator).float()
    image[0, 0, 0, :3] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    knots = torch.randint(10, (2, 3, 6), generator=generator).sort().values.float()
    tables = torch.randn(2, 3, 4, 7, generator=generator)
    entries = torch.stack(look_up(image, knots, tables), 2)
    for plane in np.ndindex(2, 3):
        np.testing.assert_array_equal(entries[plane], tables[plane].numpy()[:, np.digitize(image[plane], knots[plane])])


def test_gradients_reach_the_tables():
    tables = torch.zeros(1, 1, 1, 2, requires_grad=True)
    look_up(torch.tensor([[[[0.0, 2.0, 3.0]]]]), torch.ones(1, 1, 1), tables)[0].sum().backward()
    assert tables.grad.flatten().tolist() == [1, 2]
