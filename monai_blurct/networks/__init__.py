"""Networks, with no file access."""

from monai_blurct.networks.attenuation_field import AttenuationField
from monai_blurct.networks.deblurtomo import DeblurTomo
from monai_blurct.networks.direct_unet import DirectUNet
from monai_blurct.networks.hash_encoding import FrequencyEncoding, HashEncoding
from monai_blurct.networks.modl import MoDL
from monai_blurct.networks.motion import MotionNetworks
from monai_blurct.networks.ray_correction import RayCorrectionNetwork, WeightProposalNetwork
from monai_blurct.networks.sunet import SUNet
from monai_blurct.networks.translation_gan import TranslationDiscriminator, TranslationGenerator

__all__ = [
    "AttenuationField",
    "DeblurTomo",
    "DirectUNet",
    "FrequencyEncoding",
    "HashEncoding",
    "MoDL",
    "MotionNetworks",
    "RayCorrectionNetwork",
    "SUNet",
    "TranslationDiscriminator",
    "TranslationGenerator",
    "WeightProposalNetwork",
]
