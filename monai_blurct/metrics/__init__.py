"""Measurements and scores, also as MONAI metrics."""

from monai_blurct.metrics.mtf import measure_mtf
from monai_blurct.metrics.nps import measure_nps
from monai_blurct.metrics.scores import (
    DCTSharpnessMetric,
    EntropyRatioMetric,
    FSIMMetric,
    MTFMetric,
    NIQEMetric,
    NPSMetric,
    PIQEMetric,
)
from monai_blurct.metrics.summaries import compare_scans, scan_quality

__all__ = [
    "DCTSharpnessMetric",
    "EntropyRatioMetric",
    "FSIMMetric",
    "MTFMetric",
    "NIQEMetric",
    "NPSMetric",
    "PIQEMetric",
    "compare_scans",
    "measure_mtf",
    "measure_nps",
    "scan_quality",
]
