"""``blurct demo``: the main job on data that every installation has."""

from __future__ import annotations

from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import torch
from monai.data import MetaTensor

from monai_blurct import keys
from monai_blurct.bundle import load_network, run_bundle
from monai_blurct.calibration import calibrate_pair
from monai_blurct.data import read_scan, save_profile, write_scan
from monai_blurct.data.staging import check_destination, staged
from monai_blurct.physics import MTF, KernelProfile, ct_noise
from monai_blurct.physics.phantoms import disc_image, resolution_phantom
from monai_blurct.report.pictures import Panel, panel_figure

_SOFT = MTF.from_mtf50(0.39, 0.63, name="STANDARD")
_SHARP = MTF.from_shape(0.62, steepness=3.5, boost=0.6, name="SHARP")
_SIZE, _PIXEL_MM, _NOISE_HU = 384, 0.48, 8.0


def run_demo(output: Path, overwrite: bool, device: str | None) -> list[str]:
    """Write the demo's folder, and return what to tell the user."""
    check_destination(output, is_folder=True, overwrite=overwrite)
    with staged(output, is_folder=True) as folder:

        def convert(source: Path, profile: KernelProfile, name: str) -> torch.Tensor:
            profile_file = folder / f"{name}-profile.json"
            save_profile(profile, profile_file)
            run_bundle("ct_kernel_synthesis", source, folder / f"{name}-converted", profile=profile_file, device=device)
            return _first_slice(folder / f"{name}-converted")

        real = Path(str(files("pydicom") / "data" / "test_files" / "CT_small.dcm"))
        real_before, real_after = _first_slice(real), convert(real, KernelProfile.from_mtfs(_SOFT, _SHARP), "ct")

        # The profile comes from another scan of the phantom than the one that is converted and scored.
        measured = calibrate_pair(*_scan_phantom(turn_degrees=100, seed=0), network=load_network())
        soft, sharp = _scan_phantom(turn_degrees=0, seed=1)
        write_scan(soft, folder / "phantom-input")
        write_scan(sharp, folder / "phantom-answer")
        after = convert(folder / "phantom-input", replace(measured, origin="the demo's simulated phantom"), "phantom")
        before, answer = _first_slice(folder / "phantom-input"), _first_slice(folder / "phantom-answer")
        errors = [float((image - answer).square().mean().sqrt()) for image in (before, after)]

        bone, change = (-300.0, 1000.0), (-150.0, 150.0)
        rows = [
            [
                Panel("Real CT, STANDARD", real_before, bone),
                Panel("Converted to a sharp kernel", real_after, bone),
                Panel("What changed", real_after - real_before, change),
            ],
            [
                Panel(f"Phantom, STANDARD (RMSE {errors[0]:.1f} HU)", before, bone),
                Panel(f"Converted (RMSE {errors[1]:.1f} HU)", after, bone),
                Panel("The known answer", answer, bone),
            ],
        ]
        panel_figure(rows).savefig(folder / "before-after.png")
    return [
        f"Real CT, STANDARD to a sharp kernel: {output / 'ct-converted'}",
        f"Phantom, RMSE against the known answer from {errors[0]:.1f} to {errors[1]:.1f} HU: "
        f"{output / 'phantom-converted'}",
        f"Before and after: {output / 'before-after.png'}",
    ]


def _first_slice(path: Path) -> torch.Tensor:
    return read_scan(path).as_tensor()[0, :, :, 0]


def _scan_phantom(turn_degrees: float, seed: int) -> tuple[MetaTensor, MetaTensor]:
    """A noisy scan in the soft kernel, and the noise-free image in the sharp one."""
    noise = ct_noise((_SIZE, _SIZE), (_PIXEL_MM, _PIXEL_MM), _SOFT, _NOISE_HU, torch.Generator().manual_seed(seed))
    affine = torch.diag(torch.tensor([-_PIXEL_MM, -_PIXEL_MM, 1, 1], dtype=torch.float64))

    def scan(mtf: MTF, noise: torch.Tensor | float) -> MetaTensor:
        image = disc_image(resolution_phantom(turn_degrees), _SIZE, _PIXEL_MM, mtf) + noise
        meta = {keys.KERNEL: mtf.name, keys.DERIVATION: "Simulated by blurct demo."}
        return MetaTensor(image.round()[None, :, :, None], affine=affine, meta=meta)

    return scan(_SOFT, noise), scan(_SHARP, 0.0)
