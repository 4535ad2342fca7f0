"""The structures in 3D, from three sides. Triangles are painted from the back to the front, which needs no GPU."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import TriMesh
from matplotlib.tri import Triangulation

from data_util.geometry.meshes import surface_of
from data_util.volume import Segment
from styleseg.figures.saving import (
    WIDTH,
    PaperFigure,
    add_legend,
    add_scale_bar,
    legend_height,
    mark_sides,
    shade_of,
    styled,
)

# The directions in RAS that point right, up and at the viewer; and the sides, as for the slices.
VIEWS = {
    "From above": ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], "LRPA"),
    "From the front": ([[-1, 0, 0], [0, 0, 1], [0, 1, 0]], "RLIS"),
    "From the left": ([[0, -1, 0], [0, 0, 1], [-1, 0, 0]], "APIS"),
}
LIGHT = np.array([-0.35, 0.45, 0.82])  # from the viewer's upper left
AMBIENT, SHINE = 0.3, 0.15
ROOM = 1.2  # times the longest side
LEAST_SEEN = 3  # squares of two voxels, for a structure to be in the legend


def _visible(vertices: np.ndarray, owners: np.ndarray, cell: float) -> list[int]:
    """The `owners` of the vertices that lie in front in some view, going by a grid of squares of `cell` mm."""
    seen = np.zeros(owners.max() + 1, int)
    for directions, _ in VIEWS.values():
        x, y, depth = np.dot(directions, vertices.T)
        order = np.argsort(-depth)
        first = np.unique((np.round(x / cell) + 1j * np.round(y / cell))[order], return_index=True)[1]
        seen += np.bincount(owners[order[first]], minlength=len(seen))
    return np.flatnonzero(seen >= LEAST_SEEN).tolist()


def surfaces_figure(classes: np.ndarray, affine: np.ndarray, segments: Sequence[Segment]) -> PaperFigure:
    """`classes` hold 1 + the index of a segment, and are not all 0."""
    present = np.unique(classes[classes > 0]).tolist()
    meshes = [surface_of(classes == index, affine) for index in present]
    listed = [segments[index - 1] for index in present]
    counts = [len(mesh.vertices) for mesh in meshes]
    vertices, normals = (np.vstack([getattr(mesh, part) for mesh in meshes]) for part in ("vertices", "vertex_normals"))
    faces = np.vstack([mesh.faces + start for mesh, start in zip(meshes, np.cumsum([0, *counts]), strict=False)])
    colours = np.repeat([*map(shade_of, listed)], counts, axis=0)
    outwards = np.vstack([one.face_normals for one in meshes])
    vertices = vertices - (vertices.min(axis=0) + vertices.max(axis=0)) / 2
    reach = ROOM * np.abs(vertices).max()
    cell = 2 * float(np.median(np.linalg.norm(affine[:3, :3], axis=0)))
    listed = [listed[at] for at in _visible(vertices, np.repeat(range(len(listed)), counts), cell)] or listed
    with styled():
        figure = PaperFigure((WIDTH, 0.3 + WIDTH / 3.07 + legend_height(listed)), layout="constrained")
        for axes, (title, (directions, letters)) in zip(figure.subplots(1, 3), VIEWS.items(), strict=True):
            x, y, depth = np.dot(directions, vertices.T)
            facing = faces[outwards @ directions[2] > 0]
            lit = np.clip(normals @ np.dot(LIGHT, directions), 0, 1)[:, None]
            painted = TriMesh(Triangulation(x, y, facing[np.argsort(depth[facing].mean(axis=1))]), rasterized=True)
            painted.set_facecolor(np.clip(colours * (AMBIENT + (1 - AMBIENT) * lit) + SHINE * lit**30, 0, 1))
            axes.add_collection(painted, autolim=False)
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=title)
            axes.set_axis_off()
            mark_sides(axes, letters, "black")
        add_scale_bar(figure.axes[0], "black")
        add_legend(figure, listed)
    return figure
