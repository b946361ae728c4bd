import numpy as np
import pytest
import torch
from scipy import ndimage

from monai_blurct.engines import SliceData, SourcePatches
from monai_blurct.losses import GradientDifferenceLoss
from monai_blurct.networks import SUNet
from monai_blurct.networks.sunet import ConvModulation
from monai_blurct.physics import microstructure
from monai_blurct.physics.microstructures import KINDS
from tests.scans import write_series


def test_it_has_the_papers_blocks():
    levels = [[layer for layer in level if isinstance(layer, ConvModulation)] for level in SUNet().down]
    assert [len(blocks) for blocks in levels] == [0, 2, 2, 8, 2]
    assert levels[1][0].depthwise.weight.shape == (48, 1, 11, 11)


def test_a_block_is_equation_10():
    block, features = ConvModulation(3, 5).requires_grad_(False), torch.randn(1, 3, 9, 8)
    block.narrow.weight.zero_(), block.narrow.bias.zero_()
    normed = block.attention_norm(features[0].permute(1, 2, 0))
    gate, value = block.gate(normed).numpy(), block.value(normed)
    kernels = block.depthwise.weight[:, 0].numpy()
    attention = np.stack([ndimage.correlate(gate[..., c], kernels[c], mode="constant") for c in range(3)], -1)
    expected = block.project((torch.from_numpy(attention) + block.depthwise.bias) * value).permute(2, 0, 1)
    torch.testing.assert_close(block(features), features + expected)


def test_the_loss_is_equation_11():
    ramp = (2 * torch.arange(4.0)[:, None] + torch.arange(3.0))[None, None]
    assert float(GradientDifferenceLoss()(ramp, 0 * ramp)) == pytest.approx(
        float(ramp.square().mean()) + 0.01 * (4 + 1)
    )
    assert float(GradientDifferenceLoss((1, 0))(ramp, 0 * ramp, 2)) == pytest.approx(
        4 * (float(ramp.square().mean()) + 4)
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(96, 96), (48, 48, 16)])
def test_microstructures_are_seeded_specimens_in_air(kind, shape):
    first, again, other = (microstructure(kind, shape, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert first.shape == shape and (first.min(), first.max()) == (0, 1) and not first[[0, -1]].any()


@pytest.mark.parametrize("shares", [(1, 0), (0, 1), (0, 0)])
def test_training_patches_have_a_scale_of_about_one(shares, tmp_path):
    patches = SourcePatches(SliceData(write_series(tmp_path)), 64, (6, 9), 0, *shares)
    patch = next(iter(patches))
    assert [len(patch[name]) for name in ("image", "label", "weight")] == [8, 1, 1]
    assert 0.1 < float(patch["image"][0].std()) < 3 and 0.01 < float((patch["label"] * patch["weight"]).std()) < 5
