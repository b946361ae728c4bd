"""Pictures, plots and the HTML report."""

from monai_blurct.report.handler import ReportWriter
from monai_blurct.report.projection_reports import with_report

__all__ = ["ReportWriter", "with_report"]
