"""A structure's closed surface, lightly smoothed, with the volume of its voxels."""

import numpy as np
import trimesh
from scipy import ndimage
from skimage.measure import marching_cubes

SMOOTHING_STEPS = 20  # Each step towards a vertex's neighbours is followed by one back, so that little shrinks.
LEVEL = 0.499  # At exactly a half, voxels that touch at an edge would leave the surface undecided there.
CORRECTIONS = 3


def surface_of(mask: np.ndarray, affine: np.ndarray) -> trimesh.Trimesh:
    """In RAS millimetres. `mask`, (x, y, z), is not empty. At the edge of the scan, the surface is closed."""
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    vertices, faces, _, _ = marching_cubes(np.pad(mask[box], 1).astype(np.float32), LEVEL, gradient_direction="ascent")
    mesh = trimesh.Trimesh(vertices + [side.start - 1 for side in box], faces, process=False)
    trimesh.smoothing.filter_taubin(mesh, 0.5, 0.53, SMOOTHING_STEPS)
    for _ in range(CORRECTIONS):  # Marching cubes cuts corners, which costs a thin structure much of its volume.
        growth = mesh.faces_sparse @ mesh.triangles_cross / 6  # of the volume, as each vertex moves
        mesh.vertices += growth * (np.count_nonzero(mask[box]) - mesh.volume) / np.sum(growth**2)
    return mesh.apply_transform(affine)
