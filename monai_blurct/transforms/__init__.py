"""MONAI transforms, in array, dictionary and random forms."""

from monai_blurct.transforms.ct_noise import RandCTNoise, RandCTNoised, RandCTNoiseD, RandCTNoiseDict
from monai_blurct.transforms.kernel_synthesis import (
    KernelSynthesis,
    KernelSynthesisd,
    KernelSynthesisD,
    KernelSynthesisDict,
)
from monai_blurct.transforms.load import LoadImageCT, LoadImageCTd, LoadImageCTD, LoadImageCTDict
from monai_blurct.transforms.rand_kernel_synthesis import (
    RandKernelSynthesis,
    RandKernelSynthesisd,
    RandKernelSynthesisD,
    RandKernelSynthesisDict,
)
from monai_blurct.transforms.save import SaveImageCT, SaveImageCTd, SaveImageCTD, SaveImageCTDict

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
