"""``blurct simulate``: phantoms and scans, for trying things out."""

from __future__ import annotations

from contextlib import ExitStack
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say
from monai_blurct.errors import InputError

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Make phantoms and scans, for trying things out.")
_PHANTOM_SHARE = 0.4


class Beam(StrEnum):
    cone = "cone"
    fan = "fan"
    parallel = "parallel"


Seed = Annotated[int, Option(min=0, max=2**63 - 1, help="Of the noise.")]
Radius = Annotated[float | None, Option(min=1e-6, help="A phantom's radius. Default: 80% of the field of view's.")]


@app.command()
def scan(
    source: Annotated[str, Argument(metavar="SOURCE", help="balls, cylinder, shepp-logan, or a CT scan or volume.")],
    output: Annotated[Path, Argument(metavar="OUT", help="Ends in .mha, .mhd, .nrrd, .tif or .npy.")],
    geometry: Annotated[Path | None, Option(metavar="FILE", help="The scanner. Default: one that fits.")] = None,
    views: Annotated[int | None, Option(min=1, max=100_000, help="Default: 360.")] = None,
    arc_deg: Annotated[float | None, Option(help="Default: 360.")] = None,
    beam: Annotated[Beam | None, Option(help="Default: cone.")] = None,
    sad_mm: options.SourceToAxis = None,
    sdd_mm: options.SourceToDetector = None,
    detector_px: options.DetectorSize = None,
    pixel_mm: options.PixelSize = None,
    radius_mm: Radius = None,
    spot: options.Spot = None,
    spot_mm: options.SpotSize = None,
    spot_pixel_mm: options.SpotPixel = None,
    water_per_mm: Annotated[float, Option(help="The attenuation of 0 HU.")] = 0.02,
    photons: Annotated[float | None, Option(help="Per pixel through air. Default: no noise.")] = None,
    intensities: Annotated[bool, Option("--intensities", help="Write what the detector reads, not its log.")] = False,
    seed: Seed = 0,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the object, as it would reconstruct.")
    ] = None,
    series: options.Series = None,
    phase: options.Phase = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Project a phantom exactly, or a volume. The geometry is written beside OUT, where reconstruct finds it."""
    with reported(), ExitStack() as staging:
        import numpy as np
        import torch

        from monai_blurct.data import read_geometry
        from monai_blurct.data.projections.reader import geometry_beside
        from monai_blurct.data.projections.writer import check_projection_destination, write_projections_unstaged
        from monai_blurct.data.spot_files import choose_spot
        from monai_blurct.data.staging import check_destinations, staged
        from monai_blurct.engines import choose_device
        from monai_blurct.engines.reconstruction import is_folder_output, write_volume
        from monai_blurct.engines.simulation import Subject, fitting_radius
        from monai_blurct.physics.noise import photon_counts, with_photon_noise
        from monai_blurct.tomography.spot_projection import project_through_spot

        if geometry and any(option is not None for option in (views, arc_deg, beam, sad_mm, sdd_mm)):
            raise InputError("--geometry gives the views, the beam and the distances; drop those options")
        inputs = [path for path in (Path(source), geometry, spot) if path and path.exists()]
        check_projection_destination(output, overwrite, inputs)
        check_destinations(output, False, [truth], overwrite, inputs)
        if truth:
            is_folder_output(truth, None)
        subject = Subject.open(source, water_per_mm, series, phase)
        if geometry:
            scanner = read_geometry(geometry, detector_px, pixel_mm)
        else:
            angles = np.arange(views or 360) * (360 if arc_deg is None else arc_deg) / (views or 360)
            scanner = subject.fitting_geometry(angles, (beam or Beam.cone).value, sad_mm, sdd_mm, detector_px, pixel_mm)
        project = partial(subject.project, radius_mm=radius_mm or fitting_radius(scanner), device=choose_device(device))
        values = (
            project_through_spot(project, scanner, choose_spot(spot, spot_mm, spot_pixel_mm))
            if spot or spot_mm
            else project(scanner)
        )
        generator = torch.Generator().manual_seed(seed)
        if photons is not None:
            values = (photon_counts if intensities else with_photon_noise)(values, photons, generator)
        elif intensities:
            values = torch.exp(-values)
        air_level = (photons or 1.0) if intensities else None
        write_projections_unstaged(values, scanner, staging.enter_context(staged(output)), air_level)
        if truth:
            write_volume(*subject.truth(scanner, radius_mm), staging.enter_context(staged(truth)), None, "Simulated")
        staging.close()
        say("\n".join(f"Wrote {path}" for path in (output, geometry_beside(output), truth) if path))


@app.command()
def view_blur(
    source: options.Projections,
    output: Annotated[Path, Argument(metavar="OUT", help="Ends in .mha, .mhd, .nrrd, .tif or .npy.")],
    geometry: options.Geometry = None,
    variance_px2: Annotated[tuple[float, float], Option(metavar="LOW HIGH", help="Of each view's Gaussian.")] = (6, 9),
    max_shift_px: Annotated[float, Option(help="The most that a view is shifted, on each axis.")] = 3.0,
    noise_share: Annotated[
        float, Option(help="White noise, over the largest line integral. Default: 3/255.", show_default=False)
    ] = 3 / 255,
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="Of the blurs and the noise.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Degrade projections as DeblurTomo's paper does: a random, shifted Gaussian for each view, and noise."""
    with reported():
        from monai_blurct.data import ProjectionFile, write_projections
        from monai_blurct.data.projections.reader import geometry_beside
        from monai_blurct.data.projections.writer import check_projection_destination
        from monai_blurct.transforms import RandViewBlur

        with ProjectionFile(source, geometry) as scan:
            check_projection_destination(output, overwrite, scan.inputs)
            degrade = RandViewBlur(1.0, variance_px2, max_shift_px, noise_share, scan.geometry)
            degrade.set_random_state(seed)
            write_projections(degrade(scan.read()[None])[0], scan.geometry, output, overwrite)
        say(f"Blur: {degrade.blur}\nWrote {output}\nWrote {geometry_beside(output)}")


@app.command()
def phantom(
    name: Annotated[str, Argument(metavar="NAME", help="balls, cylinder or shepp-logan.")],
    output: options.Output,
    size: Annotated[int, Option(min=1, help="Voxels a side.")] = 128,
    voxel_mm: Annotated[float, Option(help="Their size.")] = 1.0,
    slices: Annotated[int | None, Option(min=1, help="If not --size.")] = None,
    radius_mm: Radius = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a phantom as a CT volume in HU."""
    with reported():
        from monai_blurct.data.staging import check_destination, staged
        from monai_blurct.engines.reconstruction import is_folder_output, write_volume
        from monai_blurct.engines.simulation import Subject
        from monai_blurct.physics.solids import WATER_PER_MM
        from monai_blurct.tomography import VoxelGrid

        is_folder, grid = is_folder_output(output, WATER_PER_MM), VoxelGrid((size, slices or size, size), voxel_mm)
        check_destination(output, is_folder, overwrite)
        volume = Subject(WATER_PER_MM, name).sampled(grid, radius_mm or _PHANTOM_SHARE * size * voxel_mm)
        with staged(output, is_folder) as stand_in:
            write_volume(volume, grid, stand_in, WATER_PER_MM, "Simulated")
        say(f"Wrote {output}")


@app.command()
def ball(
    output: Annotated[Path, Argument(metavar="OUT", help="Ends in .tif or .npy.")],
    spot: options.Spot = None,
    spot_mm: options.SpotSize = None,
    spot_pixel_mm: options.SpotPixel = None,
    ball_mm: options.BallDiameter = 1.0,
    ball_per_mm: Annotated[float, Option(help="The ball's attenuation.")] = 141.0,
    sod_mm: options.SourceToBall = 69.4,
    sdd_mm: Annotated[float, Option(help="From the source to the detector.")] = 625.5,
    pixel_mm: Annotated[float, Option(help="The detector's pixel pitch.")] = 0.2,
    size: Annotated[int, Option(min=16, max=2048, help="Pixels a side.")] = 160,
    photons: Annotated[float, Option(help="Per pixel through air.")] = 20_000.0,
    seed: Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a ball bearing's radiograph, by tracing rays from each point of a focal spot."""
    with reported():
        import torch

        from monai_blurct.data.projections.writer import ARRAY_ENDINGS, write_array
        from monai_blurct.data.spot_files import choose_spot
        from monai_blurct.data.staging import write_file
        from monai_blurct.physics.noise import photon_counts
        from monai_blurct.tomography.spot_projection import ball_radiograph

        if output.suffix.lower() not in ARRAY_ENDINGS:
            raise InputError(f"{output}: a radiograph is written as .tif or .npy; change the ending")
        source = choose_spot(spot, spot_mm, spot_pixel_mm)
        transmission = ball_radiograph(source, ball_mm, ball_per_mm, sod_mm, sdd_mm, pixel_mm, size)
        counts = photon_counts(-transmission.log(), photons, torch.Generator().manual_seed(seed)).numpy().T
        write_file(output, lambda file: write_array(file, counts[None], (1.0, pixel_mm, pixel_mm)), overwrite)
        say(f"Wrote {output}")


@app.command()
def motion(
    source: options.Input,
    output: options.Output,
    length: options.SmearLength = None,
    angle: options.SmearAngle = None,
    shift_mm: Annotated[
        tuple[float, float] | None, Option(metavar="X Y", help="Instead, move this far during the rotation.")
    ] = None,
    noise_hu: Annotated[float, Option(min=0, max=1000, help="White noise to add afterwards.")] = 0.0,
    seed: Seed = 0,
    series: options.Series = None,
    phase: options.Phase = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Add a straight smear, or the streaks of motion during the rotation, to a scan."""
    with reported():
        import torch

        from monai_blurct import keys
        from monai_blurct.data import read_scan, write_scan
        from monai_blurct.physics.padding import find_padding
        from monai_blurct.transforms import MotionBlur, ScanMotion
        from monai_blurct.transforms.slicewise import Slices

        if (length is None) == (shift_mm is None):
            raise InputError("give either --length, with --angle, or --shift-mm")
        blur = MotionBlur(length, angle or 0.0) if length is not None else ScanMotion(shift_mm or (0, 0))
        slices, generator = (
            Slices(blur(read_scan(source, series, phase, allow_uneven=True))),
            torch.Generator().manual_seed(seed),
        )
        moved = slices.map(
            lambda x: (
                x + noise_hu * torch.randn(x.shape, generator=generator) * ~find_padding(x, slices.declared_padding_hu)
            )
        )
        moved.meta[keys.DERIVATION] = "Motion simulated by monai-blurct. Not for diagnosis."  # type: ignore[attr-defined]
        write_scan(moved, output, overwrite)  # type: ignore[arg-type]
        say(f"Wrote {output}")
