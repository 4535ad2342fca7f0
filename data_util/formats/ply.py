"""Meshes as binary PLY. 3D Slicer takes their axes from a comment in the header."""

from pathlib import Path

import numpy as np

from data_util.volume import Colour


def write(path: Path, vertices: np.ndarray, faces: np.ndarray, colour: Colour) -> None:
    """`vertices`, (n, 3), are in RAS millimetres, and `faces` is (m, 3)."""
    header = [
        "ply",
        "format binary_little_endian 1.0",
        "comment SPACE=RAS",
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {part}" for part in ("red", "green", "blue")),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    points, triangles = np.empty(len(vertices), "(3,)<f4, (3,)u1"), np.empty(len(faces), "u1, (3,)<i4")
    points["f0"], points["f1"], triangles["f0"], triangles["f1"] = vertices, colour, 3, faces
    path.write_bytes("\n".join(header).encode() + points.tobytes() + triangles.tobytes())
