"""Files and geometry. Internal: the public API is `styleseg.__all__`.

Arrays are (x, y, z) in the order nearest to RAS, and affines lead from voxels to RAS millimetres.
Only this package knows how a file stores them.
"""

__all__: list[str] = []
