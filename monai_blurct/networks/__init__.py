"""Networks, with no file access."""

from monai_blurct.networks.direct_unet import DirectUNet
from monai_blurct.networks.modl import MoDL
from monai_blurct.networks.motion import MotionNetworks
from monai_blurct.networks.translation_gan import TranslationDiscriminator, TranslationGenerator

__all__ = ["DirectUNet", "MoDL", "MotionNetworks", "TranslationDiscriminator", "TranslationGenerator"]
