"""Trainers and inferers: the parts that the bundles' configs name."""

from monai_blurct.engines.batches import collate_scans
from monai_blurct.engines.checkpoints import TrainingCheckpoints
from monai_blurct.engines.deconvolution_inferer import FocalSpotInferer
from monai_blurct.engines.devices import choose_device, join_process_group
from monai_blurct.engines.field_fit import FieldFit, fit_field
from monai_blurct.engines.field_inferer import FieldInferer
from monai_blurct.engines.field_settings import FieldSettings
from monai_blurct.engines.kernel_choice import KernelChoice
from monai_blurct.engines.kernel_data import KernelTrainingData
from monai_blurct.engines.kernel_inferer import KernelSynthesisInferer
from monai_blurct.engines.kernel_patches import KernelPatches
from monai_blurct.engines.kernel_simulation import KernelPairSimulator
from monai_blurct.engines.kernel_validation import KernelValidation
from monai_blurct.engines.motion_inferer import MotionInferer
from monai_blurct.engines.motion_patches import MotionPatches
from monai_blurct.engines.motion_validation import MotionValidation
from monai_blurct.engines.optimizer import ConvMuon
from monai_blurct.engines.projection_job import ReconstructionJob, SourceDeblurJob
from monai_blurct.engines.scan_job import ScanJob
from monai_blurct.engines.slice_data import SliceData
from monai_blurct.engines.source_inferer import SourceDeblurInferer
from monai_blurct.engines.source_patches import SourcePatches
from monai_blurct.engines.source_validation import SourceValidation
from monai_blurct.engines.trainer import RestorationTrainer

__all__ = [
    "ConvMuon",
    "FieldFit",
    "FieldInferer",
    "FieldSettings",
    "FocalSpotInferer",
    "KernelChoice",
    "KernelPairSimulator",
    "KernelPatches",
    "KernelSynthesisInferer",
    "KernelTrainingData",
    "KernelValidation",
    "MotionInferer",
    "MotionPatches",
    "MotionValidation",
    "ReconstructionJob",
    "RestorationTrainer",
    "ScanJob",
    "SliceData",
    "SourceDeblurInferer",
    "SourceDeblurJob",
    "SourcePatches",
    "SourceValidation",
    "TrainingCheckpoints",
    "choose_device",
    "collate_scans",
    "fit_field",
    "join_process_group",
]
