"""The paper's grid of smears on a held-out liver, sharp scans, motion during the rotation, and a faint lesion."""

import itertools

import numpy as np
import torch
from monai.data import MetaTensor
from monai.metrics import SSIMMetric
from monai.networks.nets import BasicUNet
from scipy import ndimage

from benchmarks.common import DATA, OUTPUT, fastest, table
from monai_blurct.bundle import load_network
from monai_blurct.data import read_scan
from monai_blurct.metrics.entropy import entropy_ratio
from monai_blurct.physics import FourierBlur, Motion
from monai_blurct.report.pictures import Panel, panel_figure
from monai_blurct.transforms import MotionBlur, MotionDeblur, RandScanMotion

LENGTHS, ANGLES, NOISE_HU = (5, 10, 15, 20, 25), (0, 30, 45, 60, 90), 5.0


def psnr(image: torch.Tensor, truth: torch.Tensor) -> float:
    return float(10 * torch.log10(2000**2 / (image.clamp(-1000, 1000) - truth.clamp(-1000, 1000)).square().mean()))


def scores(image: torch.Tensor, truth: torch.Tensor) -> list[float]:
    a, b = (x.clamp(-1000, 1000).as_subclass(torch.Tensor) for x in (image, truth))
    ssim = SSIMMetric(2, data_range=2000)(a[None] + 1000, b[None] + 1000)
    return [
        psnr(a, b),
        float(ssim),
        float(entropy_ratio(*((x[None] / 2000 + 0.5) * 255 for x in (a, b)))),
    ]


def smeared(image: torch.Tensor, length: float, angle: float, seed: int = 0) -> torch.Tensor:
    noise = NOISE_HU * torch.randn(image.shape, generator=torch.Generator().manual_seed(seed))
    return (MotionBlur(length, angle)(image).as_tensor() + noise).round()


def richardson_lucy(image: torch.Tensor, truth: torch.Tensor, motion: Motion) -> torch.Tensor:
    """With the true smear, stopped at its best within 60 iterations."""
    blur, measured = FourierBlur.from_psf(motion.psf(), tuple(image.shape[1:]), (1, 1)), image + 1100
    estimate, best = measured, image
    for _ in range(60):
        estimate = estimate * blur.forward(measured / blur.forward(estimate).clamp(min=1))
        best = max(best, estimate - 1100, key=lambda result: psnr(result, truth))
    return best


def grid(liver: torch.Tensor, methods: dict) -> None:
    """Each cell has another slice; the headline has eight."""
    rows, names = [], ["blurred", "Wiener", "Richardson-Lucy", *methods]

    def restored(index: int, length: int, angle: int) -> list[torch.Tensor]:
        blurred = smeared(liver[..., index], length, angle, index)
        classical = (
            MotionDeblur(None, length, angle)(blurred),
            richardson_lucy(blurred, liver[..., index], Motion(length, angle)),
        )
        return [blurred, *classical, *(method(blurred) for method in methods.values())]

    for number, (length, angle) in enumerate(itertools.product(LENGTHS, ANGLES)):
        index = 10 + 2 * (7 * number % 25)
        cells = (
            "{:.1f} / {:.3f} / {:.3f}".format(*scores(x, liver[..., index])) for x in restored(index, length, angle)
        )
        rows.append([length, angle, *cells])
    table("liver-009: PSNR in dB / SSIM / entropy ratio", ["px", "degrees", *names], rows)
    results = {index: restored(index, 25, 45) for index in range(6, 69, 8)}
    gains = np.array(
        [[psnr(x, liver[..., n]) - psnr(found[0], liver[..., n]) for x in found[1:]] for n, found in results.items()]
    )
    table(
        "Gain in dB at 25 px and 45°, eight slices",
        ["", *names[1:]],
        [["mean", *gains.mean(0).tolist()], ["least", *gains.min(0).tolist()]],
    )
    shown = dict(zip(["sharp", *names], [liver[..., 30], *results[30]], strict=True))
    panels = [Panel(name, image[0, 30:480, 50:450], (-160, 240)) for name, image in shown.items()]
    panel_figure([panels[:3], panels[3:]]).savefig(OUTPUT / "motion.png")


def sharp_scans() -> None:
    rows = []
    for name in ("ct/val/liver-009", "ct/val/chest-b31f-0001", "ct/val/chest-lung-a056396", "phantoms/catphan-cbct"):
        scan = read_scan(DATA / name, allow_uneven=True)
        change = MotionDeblur()(scan) - scan
        rows.append([name, scan.shape[-1], int(change.any(1).any(1).sum()), float(change.square().mean().sqrt())])
    table("Sharp scans", ["scan", "slices", "changed", "RMS change, HU"], rows)


def scan_motion(liver: MetaTensor, methods: dict) -> None:
    move, gains, panels = RandScanMotion(prob=1).set_random_state(0), [], []
    for index in range(8, 68, 6):
        sharp = liver[..., index : index + 1]
        moved = move(sharp)
        across, down = move.drawn.shift_mm
        # The straight smear that has the movement's size and direction.
        told = {
            "length_px": np.hypot(across, down) / float(liver.pixdim[0]),
            "angle_deg": np.degrees(np.arctan2(-down, across)),
        }
        results = [method(moved) for method in methods.values()]
        results += [MotionDeblur(method.network, **told)(moved) for method in methods.values()]
        gains.append([psnr(moved, sharp), *(psnr(result, sharp) - psnr(moved, sharp) for result in results)])
        panels.append(Panel(f"Moved by {np.hypot(across, down):.1f} mm", moved[0, ..., 0], (-160, 240)))
    header = ["", "PSNR, dB", *(f"{name}, gain" for name in methods), *(f"{name}, forced" for name in methods)]
    table(
        "RandScanMotion, ten slices",
        header,
        [[name, *pick(gains, 0).tolist()] for name, pick in (("mean", np.mean), ("least", np.min))],
    )
    panel_figure([panels[:3]]).savefig(OUTPUT / "scan-motion.png")


def lesion(liver: MetaTensor, methods: dict) -> None:
    """5 mm and -30 HU, at nine places in the right lobe.

    An invented one would show as an error over such a disc.
    """
    sharp, pixel_mm = liver.as_tensor()[..., 38], float(liver.pixdim[0])
    x, y = np.indices(sharp.shape[1:])
    discs = [np.hypot(x - a, y - b) * pixel_mm <= 2.5 for a in (80, 105, 130) for b in (235, 265, 295)]
    lesions = torch.from_numpy(np.any(discs, 0))[None]
    disc, lobe = (np.hypot(*np.ogrid[-4:5, -4:5]) * pixel_mm <= 2.5), (0, slice(70, 140), slice(215, 315))
    rows = []
    for length in (10, 25):
        for name, method in ({"blurred": lambda image: image} | methods).items():
            without, with_them = (method(smeared(sharp - 30 * lesions * flag, length, 45)) for flag in (0, 1))
            errors = ndimage.convolve((without - sharp).numpy()[lobe], disc / disc.sum())
            rows.append([length, name, float((with_them - without)[lesions].mean()), float(np.abs(errors).max())])
    table("A 5 mm lesion of -30 HU", ["px", "method", "its contrast, HU", "largest error over such a disc, HU"], rows)


@torch.no_grad()
def main() -> None:
    liver = read_scan(DATA / "ct/val/liver-009")
    methods = {name: MotionDeblur(load_network("ct_motion_deblur", method=name.lower())) for name in ("GAN", "model")}
    blurred, unet = smeared(liver.as_tensor()[..., 30], 25, 45), BasicUNet(spatial_dims=2).eval()
    peer = fastest(lambda: unet(blurred[None]), 3)[0]
    seconds = {name: fastest(lambda method=method: method(blurred), 3)[0] for name, method in methods.items()}
    table(
        "One 512 x 512 slice, with the estimate",
        ["method", "seconds", "passes of BasicUNet"],
        [[n, s, s / peer] for n, s in seconds.items()],
    )
    grid(liver.as_tensor(), methods)
    sharp_scans()
    scan_motion(liver, methods)
    lesion(liver, methods)
