"""Attaching a report to a run on projections."""

from __future__ import annotations

from pathlib import Path

from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.data.scans import PathLike
from monai_blurct.engines.projection_job import ReconstructionJob, SourceDeblurJob
from monai_blurct.engines.reconstruction import Reconstruction
from monai_blurct.engines.source_inferer import SourceDeblurring


def with_report(job: ReconstructionJob | SourceDeblurJob, path: PathLike | None) -> ReconstructionJob | SourceDeblurJob:
    """The job, which now also writes an HTML page to ``path``, if there is one."""
    if path is not None:
        job.also_write(Path(str(path)), _write)
    return job


def _write(result: Reconstruction | SourceDeblurring, scan: ProjectionFile, file: Path) -> None:
    # Imported late, so that runs without a report do not wait for matplotlib.
    from monai_blurct.report.reconstruction import render_reconstruction
    from monai_blurct.report.source_deblur import render_source_deblurring

    text = (
        render_reconstruction(result, scan)
        if isinstance(result, Reconstruction)
        else render_source_deblurring(result, scan)
    )
    file.write_text(text, encoding="utf-8")
