"""Finding and running bundles."""

from monai_blurct.bundle.exporting import export_network
from monai_blurct.bundle.finding import find_bundle, shipped_bundles
from monai_blurct.bundle.finetuning import fine_tune
from monai_blurct.bundle.pipeline import Pipeline
from monai_blurct.bundle.running import load_network, run_bundle

__all__ = ["Pipeline", "export_network", "find_bundle", "fine_tune", "load_network", "run_bundle", "shipped_bundles"]
