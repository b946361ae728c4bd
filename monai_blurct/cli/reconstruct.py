"""``blurct reconstruct``."""

from __future__ import annotations

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say_result
from monai_blurct.errors import InputError


class Method(StrEnum):
    fdk = "fdk"
    sart_tv = "sart-tv"
    asd_pocs = "asd-pocs"
    blind = "blind"
    naf = "naf"
    deblurtomo = "deblurtomo"


class Preset(StrEnum):
    cpu = "cpu"
    paper = "paper"


class Start(StrEnum):
    voxels = "voxels"
    fdk = "fdk"
    scratch = "scratch"


_INTERRUPTED = "Interrupted; run the same command to resume."
_FIELDS = (Method.naf, Method.deblurtomo)
_FIELD_OPTIONS = {"iterations", "strength", "minutes", "seed", "preset", "start", "learning_rate", "save_field"}
_METHOD_OPTIONS = {
    Method.fdk: {"window", "cutoff", "extend"},
    Method.sart_tv: {"iterations", "strength"},
    Method.asd_pocs: {"iterations", "strength"},
    Method.blind: {"iterations", "strength", "blur_px", "minutes", "seed"},
    Method.naf: _FIELD_OPTIONS,
    Method.deblurtomo: _FIELD_OPTIONS | {"blur_px"},
}


def reconstruct(
    source: options.Projections,
    output: options.Volume,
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
    iterations: Annotated[
        int | None, Option(min=1, help="Iterative methods: passes over the data, or the steps of a field.")
    ] = None,
    strength: Annotated[
        float | None, Option(min=0, help="Iterative methods: scales the smoothing. Default: 1.")
    ] = None,
    flats: options.Flats = None,
    darks: options.Darks = None,
    values: options.Values = None,
    air_level: options.AirLevel = None,
    axis: options.Axis = None,
    pixel_mm: options.PixelSize = None,
    binning: options.Binning = 1,
    water_per_mm: options.Water = None,
    save_geometry: Annotated[Path | None, Option(metavar="FILE", help="Also write the geometry that was used.")] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Also write a page with slices and the fit.")
    ] = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
    source_deblur: Annotated[
        bool,
        Option("--source-deblur", help="First remove the focal spot's blur with SU-net. A spot's option implies it."),
    ] = False,
    spot_mm: options.SpotWidth = None,
    spot_along_mm: options.SpotLength = None,
    spot: options.Spot = None,
    spot_pixel_mm: options.SpotPixel = None,
    blur_px: Annotated[
        float | None,
        Option(min=0, help="blind, deblurtomo: the σ of the blur that all views share. Default: estimated."),
    ] = None,
    minutes: Annotated[float | None, Option(help="blind, naf, deblurtomo: the most time to spend on the fit.")] = None,
    preset: Annotated[Preset | None, Option(help="naf, deblurtomo. Default: cpu; paper is for a GPU.")] = None,
    start: Annotated[Start | None, Option(help="naf, deblurtomo: what the field starts from. Default: voxels.")] = None,
    learning_rate: Annotated[float | None, Option(help="naf, deblurtomo: the field's first one.")] = None,
    seed: Annotated[int | None, Option(min=0, max=2**63 - 1, help="naf, deblurtomo. Default: 0.")] = None,
    save_field: Annotated[Path | None, Option(metavar="FILE.pt", help="naf, deblurtomo: also write the field.")] = None,
    bundle: options.Bundle = None,
) -> None:
    """Reconstruct a volume, in 1/mm, from cone, fan or parallel-beam projections."""
    with reported(_INTERRUPTED if method in _FIELDS else "Interrupted; unfinished output was removed."):
        from monai_blurct.bundle.running import run_job

        given: dict[str, Any] = {"window": window and window.value, "cutoff": cutoff, "extend": extend or None}
        given |= {"iterations": iterations, "strength": strength, "blur_px": blur_px, "minutes": minutes, "seed": seed}
        given |= {"preset": preset and preset.value, "start": start and start.value, "learning_rate": learning_rate}
        settings = {key: value for key, value in (given | {"save_field": save_field}).items() if value is not None}
        if unused := sorted(set(settings) - _METHOD_OPTIONS[method]):
            flag = unused[0].replace("window", "filter").replace("_", "-")
            raise InputError(f"--{flag} does not apply to {method.value}; drop it")
        blur = {"spot": spot, "spot_mm": options.spot_size(spot_mm, spot_along_mm), "spot_pixel_mm": spot_pixel_mm}
        source_deblur = source_deblur or any(value is not None for value in blur.values())
        if source_deblur and method in (*_FIELDS, Method.blind):
            raise InputError(
                f"{method.value} is not told the blur; drop the spot's options, or run source-deblur first"
            )
        if bundle and not (source_deblur or method in _FIELDS):
            raise InputError(f"{method.value} uses no bundle; drop --bundle, or add --source-deblur")
        reading: dict[str, Any] = {
            "geometry": geometry,
            "flats": flats,
            "darks": darks,
            "values": values and values.value,
        }
        reading |= {"air_level": air_level, "axis": axis and axis.value, "pixel_mm": pixel_mm}
        grid: dict[str, Any] = {"size": size, "voxel_mm": voxel_mm, "slices": slices}
        saving: dict[str, Any] = {"water_per_mm": water_per_mm, "save_geometry": save_geometry, "overwrite": overwrite}
        if method in _FIELDS:
            overlays = ["paper.json"] if settings.pop("preset", None) == "paper" else []
            run = {
                "method": method.value,
                "bin": binning,
                "find_centre": find_centre,
                "report": report,
                "device": device,
            }
            job = run_job(
                bundle or "cbct_deblurtomo", source, output, reading | grid | saving | run | settings, overlays
            )
        else:
            from monai_blurct.engines import ReconstructionJob
            from monai_blurct.report import with_report

            job = with_report(ReconstructionJob(source, output, reading | {"binning": binning}, **saving), report)
            # Nothing in the voxel methods is random.
            settings.pop("seed", None)
            job.other_inputs = [spot] if spot else []
            deblurring = (bundle or "microct_source_deblur", blur) if source_deblur else None
            _run(job, method.value, grid, find_centre, device, settings, deblurring)
        say_result(job.facts, job.written)


def _run(
    job: Any,
    method: str,
    grid: dict[str, Any],
    centre: bool,
    device: str | None,
    settings: dict[str, Any],
    deblurring: tuple[str | Path, dict[str, Any]] | None,
) -> None:
    from monai_blurct.bundle.running import built, parse_bundle
    from monai_blurct.engines import choose_device
    from monai_blurct.engines.reconstruction import reconstruct_scan
    from monai_blurct.tomography import VoxelGrid

    compute_device, deblur = choose_device(device), None
    with job.opened() as scan:
        if deblurring:
            parser = parse_bundle(deblurring[0], ["inference.json"], deblurring[1] | {"device": device})
            inferer, network = (built(parser, deblurring[0], name) for name in ("inferer", "network"))
            deblur = partial(inferer, scan, network.eval())
        choose_grid = partial(VoxelGrid.covering, **grid)
        job.save(reconstruct_scan(scan, choose_grid, method, centre, compute_device, deblur=deblur, **settings), scan)


def sample_field(
    field: Annotated[Path, Argument(metavar="FIELD", help="As 'blurct reconstruct --save-field' wrote it.")],
    output: options.Volume,
    size: Annotated[int | None, Option(min=1, help="Voxels across the axis. Default: the reconstruction's.")] = None,
    voxel_mm: Annotated[float | None, Option(help="Default: what spans the reconstruction with --size.")] = None,
    water_per_mm: options.Water = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a fitted field as a volume of any resolution."""
    with reported():
        from monai_blurct.data import read_field
        from monai_blurct.data.staging import check_destination, staged
        from monai_blurct.engines import choose_device
        from monai_blurct.engines.reconstruction import is_folder_output, write_volume

        is_folder = is_folder_output(output, water_per_mm)
        check_destination(output, is_folder, overwrite, [field])
        fitted = read_field(field, choose_device(device))
        grid = fitted.regridded(size, voxel_mm)
        volume = fitted.sample(grid)
        with staged(output, is_folder) as stand_in:
            write_volume(volume, grid, stand_in, water_per_mm, "Sampled from a fitted field")
        say_result({"Grid": str(grid)}, [output])
