import math

import pytest
import torch
from skimage.metrics import structural_similarity

from monai_blurct.losses import MSESSIMLoss


def test_matches_mse_and_scikit_image():
    target = 100 * torch.randn(1, 1, 40, 40)
    pred = target + 30 * torch.randn_like(target)
    images = [(x[0, 0] + 1000).double().numpy() for x in (pred, target)]
    ssim = structural_similarity(*images, win_size=5, data_range=2000, use_sample_covariance=False)
    error = float((pred - target).square().mean()) / 20**2
    assert float(MSESSIMLoss(compress=False)(pred, target, 20)) == pytest.approx(error + 1 - ssim, abs=1e-3)
    assert float(MSESSIMLoss()(pred, target, 20)) == pytest.approx(math.log(1 + 2 * error) + 1 - ssim, abs=1e-3)
