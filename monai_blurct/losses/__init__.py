"""Training losses."""

from monai_blurct.losses.adversarial import TranslationLoss
from monai_blurct.losses.mse_ssim import MSESSIMLoss

__all__ = ["MSESSIMLoss", "TranslationLoss"]
