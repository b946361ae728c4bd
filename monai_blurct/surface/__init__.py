"""Masks and meshes."""

from monai_blurct.surface.liver import Segmentation, segment_liver
from monai_blurct.surface.mesh import Mesh, extract_mesh
from monai_blurct.surface.mesh_files import encode_mesh

__all__ = ["Mesh", "Segmentation", "encode_mesh", "extract_mesh", "segment_liver"]
