"""Training losses."""

from monai_blurct.losses.adversarial import TranslationLoss
from monai_blurct.losses.gradient_difference import GradientDifferenceLoss
from monai_blurct.losses.mse_ssim import MSESSIMLoss
from monai_blurct.losses.ray_constraint import RayConstraintLoss

__all__ = ["GradientDifferenceLoss", "MSESSIMLoss", "RayConstraintLoss", "TranslationLoss"]
