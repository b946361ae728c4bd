"""``blurct reconstruct``."""

from __future__ import annotations

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say
from monai_blurct.errors import InputError


class Method(StrEnum):
    fdk = "fdk"
    sart_tv = "sart-tv"
    asd_pocs = "asd-pocs"


_METHOD_OPTIONS = {
    Method.fdk: {"window", "cutoff", "extend"},
    Method.sart_tv: {"iterations", "strength"},
    Method.asd_pocs: {"iterations", "strength"},
}


def reconstruct(
    source: options.Projections,
    output: Annotated[
        Path, Argument(metavar="OUT", help="Ends in .nii, .nii.gz, .nrrd, .mha, .mhd, .tif or .npy; or a DICOM folder.")
    ],
    geometry: options.Geometry = None,
    method: Annotated[Method, Option(help="FDK is also FBP, for fan and parallel beams.")] = Method.fdk,
    size: Annotated[int | None, Option(min=1, help="Voxels a side. Default: as many as the scan covers.")] = None,
    voxel_mm: Annotated[float | None, Option(help="Default: the field of view over --size, or a pixel's size.")] = None,
    slices: Annotated[int | None, Option(min=1, help="Voxels along the rotation axis, if not --size.")] = None,
    find_centre: Annotated[
        bool, Option("--find-centre", "--find-center", help="Fit the axis's place, its lean and the direction of turn.")
    ] = False,
    window: options.Filter = None,
    cutoff: options.Cutoff = None,
    extend: Annotated[bool, Option("--extend", help="FDK: for an object that is wider than the detector.")] = False,
    iterations: Annotated[int | None, Option(min=1, help="Iterative methods: passes over the data.")] = None,
    strength: Annotated[
        float | None, Option(min=0, help="Iterative methods: scales the smoothing. Default: 1.")
    ] = None,
    flats: options.Flats = None,
    darks: options.Darks = None,
    values: options.Values = None,
    air_level: options.AirLevel = None,
    axis: options.Axis = None,
    pixel_mm: options.PixelSize = None,
    binning: Annotated[int, Option("--bin", min=1, help="Average this many detector pixels a side.")] = 1,
    water_per_mm: Annotated[
        float | None, Option(help="Water's attenuation, near 0.02. Given, the result is in HU, in axial slices.")
    ] = None,
    save_geometry: Annotated[Path | None, Option(metavar="FILE", help="Also write the geometry that was used.")] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Also write a page with slices and the fit.")
    ] = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct a volume, in 1/mm, from cone, fan or parallel-beam projections."""
    with reported(), ExitStack() as stack:
        from monai_blurct.data import ProjectionFile
        from monai_blurct.data.projections.geometry_files import geometry_settings, write_settings
        from monai_blurct.data.staging import check_destinations, staged
        from monai_blurct.engines import choose_device
        from monai_blurct.engines.reconstruction import is_folder_output, reconstruct_scan, write_volume
        from monai_blurct.tomography import VoxelGrid

        given = {"window": window and window.value, "cutoff": cutoff, "extend": extend or None}
        given |= {"iterations": iterations, "strength": strength}
        settings = {key: value for key, value in given.items() if value is not None}
        if unused := sorted(set(settings) - _METHOD_OPTIONS[method]):
            raise InputError(f"--{unused[0].replace('window', 'filter')} does not apply to {method.value}; drop it")
        is_folder, compute_device = is_folder_output(output, water_per_mm), choose_device(device)
        scan = stack.enter_context(
            ProjectionFile(source, geometry, flats, darks, values, air_level, axis, pixel_mm, binning)
        )
        check_destinations(output, is_folder, [save_geometry, report], overwrite, scan.inputs)
        if save_geometry and binning > 1:
            raise InputError("--save-geometry describes the stored pixels, so it cannot go with --bin; drop one")
        result = reconstruct_scan(
            scan,
            lambda used: VoxelGrid.covering(used, size, voxel_mm, slices),
            method.value,
            find_centre,
            compute_device,
            **settings,
        )
        with ExitStack() as staging:
            stand_in = staging.enter_context(staged(output, is_folder))
            write_volume(
                result.volume, result.grid, stand_in, water_per_mm, f"Reconstructed ({result.facts['Method']})"
            )
            if save_geometry:
                write_settings(
                    geometry_settings(result.geometry) | scan.image_settings,
                    staging.enter_context(staged(save_geometry)),
                )
            if report:
                from monai_blurct.report.reconstruction import render_reconstruction

                staging.enter_context(staged(report)).write_text(render_reconstruction(result, scan), encoding="utf-8")
        say("\n".join(f"{name}: {fact}" for name, fact in result.facts.items()))
        say("\n".join(f"Wrote {path}" for path in (output, save_geometry, report) if path))
