"""MONAI transforms, in array, dictionary and random forms."""

from monai_blurct.transforms.ct_noise import RandCTNoise, RandCTNoiseD, RandCTNoised, RandCTNoiseDict
from monai_blurct.transforms.kernel_synthesis import (
    KernelSynthesis,
    KernelSynthesisD,
    KernelSynthesisd,
    KernelSynthesisDict,
)
from monai_blurct.transforms.load import LoadImageCT, LoadImageCTD, LoadImageCTd, LoadImageCTDict
from monai_blurct.transforms.load_projections import (
    LoadImageProjections,
    LoadImageProjectionsD,
    LoadImageProjectionsd,
    LoadImageProjectionsDict,
)
from monai_blurct.transforms.project import Project, ProjectD, Projectd, ProjectDict
from monai_blurct.transforms.rand_kernel_synthesis import (
    RandKernelSynthesis,
    RandKernelSynthesisD,
    RandKernelSynthesisd,
    RandKernelSynthesisDict,
)
from monai_blurct.transforms.reconstruct import Reconstruct, ReconstructD, Reconstructd, ReconstructDict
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
    "LoadImageProjections",
    "LoadImageProjectionsD",
    "LoadImageProjectionsDict",
    "LoadImageProjectionsd",
    "Project",
    "ProjectD",
    "ProjectDict",
    "Projectd",
    "RandCTNoise",
    "RandCTNoiseD",
    "RandCTNoiseDict",
    "RandCTNoised",
    "RandKernelSynthesis",
    "RandKernelSynthesisD",
    "RandKernelSynthesisDict",
    "RandKernelSynthesisd",
    "Reconstruct",
    "ReconstructD",
    "ReconstructDict",
    "Reconstructd",
    "SaveImageCT",
    "SaveImageCTD",
    "SaveImageCTDict",
    "SaveImageCTd",
]
