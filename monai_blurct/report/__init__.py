"""Pictures, plots and the HTML report."""

from monai_blurct.report.handler import ReportWriter

__all__ = ["ReportWriter"]
