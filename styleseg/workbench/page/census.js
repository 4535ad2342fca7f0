// What a drawing holds: by structure, and slice by slice.

/** `sizes` has each structure's voxels. `sums[axis][slice]` is 0 if a slice is blank, and changes with its labels. */
export function census(voxels, shape) {
  const [columns, rows, planes] = shape,
    sizes = new Uint32Array(256),
    sums = shape.map((side) => new Float64Array(side));
  const centre = [0, 0, 0];
  for (let z = 0, at = 0; z < planes; z++) {
    for (let y = 0; y < rows; y++) {
      for (let x = 0; x < columns; x++, at++) {
        if (!voxels[at]) continue;
        const weight = voxels[at] * (1 + at % 65521);
        sizes[voxels[at]]++;
        sums[0][x] += weight, sums[1][y] += weight, sums[2][z] += weight;
        centre[0] += x, centre[1] += y, centre[2] += z;
      }
    }
  }
  const count = sizes.reduce((sum, size) => sum + size);
  return { sizes, sums, count, centre: centre.map((sum, axis) => count ? Math.round(sum / count) : shape[axis] >> 1) };
}

/** A copy in which the slices along `axis` that are `unwanted` are blank. */
export function without(voxels, shape, axis, unwanted) {
  const stride = shape.slice(0, axis).reduce((product, side) => product * side, 1);
  return voxels.map((value, at) => value && unwanted[Math.floor(at / stride) % shape[axis]] ? 0 : value);
}
