"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from monai.data import MetaTensor
from scipy import ndimage

from monai_blurct.data import load_weights, read_scan
from monai_blurct.networks import DirectUNet
from monai_blurct.physics import FourierGrid

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("BLURCT_DATA", ROOT.parent / "shared" / "data")).resolve()
OUTPUT = ROOT / "runs" / "bench"
PAIRS = {"toshiba-chest": ("FC17", "FC56"), "philips-skull-phantom": ("UB", "YA")}


def read_pair(pair: str, part: str) -> dict[str, MetaTensor]:
    return {kernel: read_scan(DATA / "pairs" / pair / part / kernel) for kernel in PAIRS[pair]}


def scored_pixels(soft: torch.Tensor) -> torch.Tensor:
    """Of (column, row, slice): within 240 px of the centre, and above -950 HU once smoothed by 4 px."""
    axis = torch.arange(512) - 255.5
    body = torch.from_numpy(ndimage.gaussian_filter(soft.numpy(), (4, 4, 0)) > -950)
    return body & (torch.hypot(axis[:, None], axis) <= 240)[..., None]


def rmse(result: torch.Tensor, truth: torch.Tensor, scored: torch.Tensor) -> float:
    """Of the result as DICOM would hold it, in whole HU."""
    return float((result.round() - truth).as_subclass(torch.Tensor)[0][scored].square().mean().sqrt())


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )


def run(*command: object, **options: object) -> str:
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    if result.returncode:
        raise RuntimeError(f"{command} failed:\n{result.stderr}")
    return result.stdout


def fastest(work, repeats: int) -> tuple[float, object]:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def blurct(*arguments: object) -> str:
    return run(sys.executable, "-m", "monai_blurct", *arguments)


def without_network(image, transfer, coherence, noise_power, correction):
    """Stands in for MoDL and returns its starting point: the ratio filter plus the profile's local gain."""
    filtered = torch.fft.irfft2(torch.fft.rfft2(image) * coherence / transfer, s=image.shape[-2:])
    return filtered + correction


def direct_unet() -> DirectUNet:
    """Trained by the bundle's train.json and direct_unet.json, on B40 to B70 at all fields of view."""
    return load_weights(DirectUNet(), ROOT / "benchmarks" / "weights" / "direct_unet.pt").eval().requires_grad_(False)


def apply_direct(network: DirectUNet, image: torch.Tensor) -> torch.Tensor:
    """On (column, row), with the same mirrored margin that MoDL gets."""
    grid = FourierGrid(tuple(image.shape), (1, 1))
    return grid.crop(network(grid.extend(image)[None, None])[0, 0])
