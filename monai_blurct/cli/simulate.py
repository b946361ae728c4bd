"""``blurct simulate``: phantoms and scans, for trying things out."""

from __future__ import annotations

from contextlib import ExitStack
from enum import StrEnum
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
    detector_px: Annotated[tuple[int, int] | None, Option(metavar="COLUMNS ROWS", help="The detector's size.")] = None,
    pixel_mm: options.PixelSize = None,
    radius_mm: Radius = None,
    water_per_mm: Annotated[float, Option(help="The attenuation of 0 HU.")] = 0.02,
    photons: Annotated[float | None, Option(help="Per pixel through air. Default: no noise.")] = None,
    intensities: Annotated[bool, Option("--intensities", help="Write what the detector reads, not its log.")] = False,
    seed: Annotated[int, Option(min=0, max=2**63 - 1, help="Of the noise.")] = 0,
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
        from monai_blurct.data.staging import check_destinations, staged
        from monai_blurct.engines import choose_device
        from monai_blurct.engines.reconstruction import is_folder_output, write_volume
        from monai_blurct.engines.simulation import Subject
        from monai_blurct.physics.noise import photon_counts, with_photon_noise

        if geometry and any(option is not None for option in (views, arc_deg, beam, sad_mm, sdd_mm)):
            raise InputError("--geometry gives the views, the beam and the distances; drop those options")
        inputs = [path for path in (Path(source), geometry) if path and path.exists()]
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
        values, generator = (
            subject.project(scanner, radius_mm, choose_device(device)),
            torch.Generator().manual_seed(seed),
        )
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
