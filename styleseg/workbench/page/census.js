// What a drawing holds: by structure, and slice by slice.

/** `sizes` has each structure's voxels, and `present[axis][slice]` the numbers of the structures in a slice. */
export function census(voxels, shape) {
  const [columns, rows, planes] = shape, sizes = new Uint32Array(256);
  const seen = shape.map((side) => new Uint8Array(256 * side)), sums = [0, 0, 0];
  for (let z = 0, at = 0; z < planes; z++) {
    for (let y = 0; y < rows; y++) {
      for (let x = 0; x < columns; x++, at++) {
        const number = voxels[at];
        if (!number) continue;
        sizes[number]++;
        seen[0][256 * x + number] = seen[1][256 * y + number] = seen[2][256 * z + number] = 1;
        sums[0] += x, sums[1] += y, sums[2] += z;
      }
    }
  }
  const count = sizes.reduce((sum, size) => sum + size), numbers = [...sizes.keys()].filter((one) => sizes[one]);
  const present = shape.map((side, axis) =>
    Array.from({ length: side }, (_, slice) => numbers.filter((number) => seen[axis][256 * slice + number]))
  );
  const centre = sums.map((sum, axis) => count ? Math.round(sum / count) : shape[axis] >> 1);
  return { sizes, present, count, centre };
}

/** The numbers, from 1, of the blank slices that have the same structure before and after them. */
export function gapsOf({ present }, axis) {
  const slices = present[axis];
  return slices.flatMap((numbers, at) => {
    if (numbers.length) return [];
    const before = slices.slice(0, at).findLast((one) => one.length),
      after = slices.slice(at).find((one) => one.length);
    return before?.some((number) => after?.includes(number)) ? [at + 1] : [];
  });
}

export function checksum(voxels) {
  let sum = 0;
  for (let at = 0; at < voxels.length; at++) if (voxels[at]) sum = (Math.imul(sum, 31) + at * 257 + voxels[at]) | 0;
  return sum;
}

export const stridesOf = (shape) => [1, shape[0], shape[0] * shape[1]];
export const voxelAt = (place, shape) =>
  stridesOf(shape).map((stride, axis) => Math.floor(place / stride) % shape[axis]);
