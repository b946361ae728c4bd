"""Running the bundles unattended: the DICOM node, archive conversion, and operators for MONAI Deploy."""
