"""Writing meshes."""

from __future__ import annotations

import os
from pathlib import Path

from monai_blurct.errors import InputError
from monai_blurct.surface.mesh import Mesh

ENDINGS = (".stl", ".ply", ".obj", ".glb")


def check_mesh_ending(path: Path) -> None:
    if path.suffix.lower() not in ENDINGS:
        raise InputError(f"{path}: a mesh is written as {', '.join(ENDINGS)}; change the ending")


def encode_mesh(mesh: Mesh, name: str | os.PathLike[str]) -> bytes:
    """The content of a file of that name. STL has no place for the smoothed normals."""
    # Imported late, since it takes longer than most meshes do.
    import trimesh

    check_mesh_ending(Path(name))
    kind = Path(name).suffix.lower()[1:]
    options: dict[str, dict[str, object]] = {
        "ply": {"vertex_normal": True},
        "obj": {"include_normals": True, "header": None},
        "glb": {"include_normals": True},
    }
    content = trimesh.Trimesh(mesh.vertices_mm, mesh.faces, vertex_normals=mesh.normals, process=False).export(
        file_type=kind, **options.get(kind, {})
    )
    return content.encode() if isinstance(content, str) else bytes(content)
