"""Attaching the report to a bundle's evaluator."""

from __future__ import annotations

from pathlib import Path

from monai_blurct.data.scans import PathLike
from monai_blurct.engines.findings import Finding
from monai_blurct.engines.scan_job import ScanJob
from monai_blurct.errors import InputError


class ReportWriter:
    """Collects an inferer's findings, and has ``job`` write them as one page together with its other output."""

    def __init__(self, path: PathLike, job: ScanJob) -> None:
        self.path = Path(str(path))
        if self.path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{self.path}: a report's name must end in .html")
        self.findings: list[Finding] = []
        job.also_write(self.path, self._write)

    def add(self, finding: Finding) -> None:
        self.findings.append(finding)

    def _write(self, file: Path) -> None:
        # Imported late, so that runs without a report do not wait for matplotlib.
        from monai_blurct.report.page import render_report

        file.write_text(render_report(self.findings), encoding="utf-8")
        self.findings.clear()
