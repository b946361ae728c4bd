"""MONAI transforms, in array, dictionary and random forms."""

from monai_blurct.transforms.ct_noise import RandCTNoise, RandCTNoiseD, RandCTNoised, RandCTNoiseDict
from monai_blurct.transforms.kernel_synthesis import (
    KernelSynthesis,
    KernelSynthesisD,
    KernelSynthesisd,
    KernelSynthesisDict,
)
from monai_blurct.transforms.load import LoadImageCT, LoadImageCTD, LoadImageCTd, LoadImageCTDict
from monai_blurct.transforms.rand_kernel_synthesis import (
    RandKernelSynthesis,
    RandKernelSynthesisD,
    RandKernelSynthesisd,
    RandKernelSynthesisDict,
)
from monai_blurct.transforms.save import SaveImageCT, SaveImageCTD, SaveImageCTd, SaveImageCTDict

__all__ = [
    "KernelSynthesis",
    "KernelSynthesisD",
    "KernelSynthesisDict",
    "KernelSynthesisd",
    "LoadImageCT",
    "LoadImageCTD",
    "LoadImageCTDict",
    "LoadImageCTd",
    "RandCTNoise",
    "RandCTNoiseD",
    "RandCTNoiseDict",
    "RandCTNoised",
    "RandKernelSynthesis",
    "RandKernelSynthesisD",
    "RandKernelSynthesisDict",
    "RandKernelSynthesisd",
    "SaveImageCT",
    "SaveImageCTD",
    "SaveImageCTDict",
    "SaveImageCTd",
]
