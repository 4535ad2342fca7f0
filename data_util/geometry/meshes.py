"""A structure's closed surface, lightly smoothed, with the volume of its voxels."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, sparse
from skimage.measure import marching_cubes

TAUBIN = (0.5, -0.53) * 10  # Each step towards a vertex's neighbours is followed by one back, so that little shrinks.
LEVEL = 0.499  # At exactly a half, voxels that touch at an edge would leave the surface undecided there.
CORRECTIONS = 3


@dataclass(frozen=True)
class Mesh:
    """`vertices`, (n, 3), are in RAS millimetres. `faces`, (m, 3), run anticlockwise as seen from outside."""

    vertices: np.ndarray
    faces: np.ndarray


def _volume_and_gradient(vertices: np.ndarray, faces: np.ndarray) -> tuple[float, np.ndarray]:
    """The signed volume, and how it grows as each vertex moves, (n, 3)."""
    a, b, c = (vertices - vertices.mean(axis=0))[faces.T]
    normals = np.cross(b - a, c - a) / 6
    gradient = [np.bincount(faces.ravel(), np.repeat(along, 3), len(vertices)) for along in normals.T]
    return float(np.sum(a * normals)), np.stack(gradient, axis=1)


def surface_of(mask: np.ndarray, affine: np.ndarray) -> Mesh:
    """`mask`, (x, y, z), is not empty. Where it reaches the edge of the scan, the surface closes there."""
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    vertices, faces, _, _ = marching_cubes(np.pad(mask[box], 1).astype(np.float32), LEVEL)
    vertices = vertices.astype(float) + [side.start - 1 for side in box]
    if _volume_and_gradient(vertices, faces)[0] < 0:
        faces = faces[:, ::-1]
    edges = sparse.csr_array((np.ones(faces.size), (faces.ravel(), np.roll(faces, 1, axis=1).ravel())))
    neighbours = sparse.diags_array(1 / edges.sum(axis=1)) @ edges
    for step in TAUBIN:
        vertices += step * (neighbours @ vertices - vertices)
    for _ in range(CORRECTIONS):  # Marching cubes cuts corners, which costs a thin structure much of its volume.
        volume, gradient = _volume_and_gradient(vertices, faces)
        vertices += gradient * (np.count_nonzero(mask[box]) - volume) / np.sum(gradient**2)
    return Mesh(apply_affine(affine, vertices), faces if np.linalg.det(affine) > 0 else faces[:, ::-1])
