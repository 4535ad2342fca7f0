// Which pixels of a slice a stroke covers. A point is [u, v] in voxels, and a pixel's centre is at whole numbers.
// A `plane` has a `width`, a `height`, the `spacing` of both in mm, and the image's `value(u, v)` in its usual window.

const LEAST_CONTRAST = 0.1; // between the two sides of an edge
const MOST_DRIFT = 0.2; // of a flat region's brightness from that where the stroke began

/** Those whose centres lie inside the closed path. It may leave the slice, and cross itself. */
export function enclosed(path, plane) {
  const pixels = [];
  for (let v = 0; v < plane.height; v++) {
    const crossings = [];
    path.forEach(([u1, v1], at) => {
      const [u0, v0] = path.at(at - 1);
      if (v0 <= v !== v1 <= v) crossings.push({ u: u0 + (u1 - u0) * (v - v0) / (v1 - v0), turn: v1 > v0 ? 1 : -1 });
    });
    crossings.sort((a, b) => a.u - b.u);
    let winding = 0;
    crossings.forEach((crossing, at) => {
      winding += crossing.turn;
      const end = winding ? Math.min(crossings[at + 1].u, plane.width) : 0;
      for (let u = Math.max(Math.ceil(crossing.u), 0); u < end; u++) pixels.push([u, v]);
    });
  }
  return pixels;
}

/** A disc that is round in millimetres, and `size` of the finer voxel sides across. */
export function disc(point, size, plane) {
  const [u0, v0] = point.map(Math.round), finest = Math.min(...plane.spacing), pixels = [];
  const reach = Math.floor(size / 2);
  for (let v = Math.max(v0 - reach, 0); v <= Math.min(v0 + reach, plane.height - 1); v++) {
    for (let u = Math.max(u0 - reach, 0); u <= Math.min(u0 + reach, plane.width - 1); u++) {
      if (Math.hypot((u - u0) * plane.spacing[0], (v - v0) * plane.spacing[1]) <= finest * size / 2) {
        pixels.push([u, v]);
      }
    }
  }
  return pixels;
}

const NEIGHBOURS = [[1, 0], [-1, 0], [0, 1], [0, -1]];
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** The median of a pixel and its neighbours, which lessens noise and keeps an edge where it is. */
export function brightness([u, v], plane) {
  return [[0, 0], ...NEIGHBOURS].map(([du, dv]) => plane.value(u + du, v + dv)).sort((a, b) => a - b)[2];
}

/** The means of the darker and the brighter of two clusters (Ridler and Calvard 1978). */
function twoMeans(values) {
  let [dark, bright] = [mean(values), mean(values)];
  for (let step = 0; step < 8; step++) {
    const middle = (dark + bright) / 2, above = values.filter((value) => value > middle);
    if (!above.length || above.length === values.length) break;
    [dark, bright] = [mean(values.filter((value) => value <= middle)), mean(above)];
  }
  return [dark, bright];
}

/** The part of the disc that is connected to its centre, and on the same side of any edge as `start`, a brightness. */
export function discToEdge(point, size, plane, start) {
  const pixels = disc(point, size, plane), values = pixels.map((pixel) => brightness(pixel, plane));
  const [dark, bright] = twoMeans(values), middle = (dark + bright) / 2;
  const isAlike = (value) =>
    bright - dark < LEAST_CONTRAST ? Math.abs(value - start) < MOST_DRIFT : value > middle === start > middle;
  const open = new Map(pixels.filter((_, at) => isAlike(values[at])).map((pixel) => [pixel.join(), pixel]));
  const reached = [], waiting = [point.map(Math.round)];
  while (waiting.length) {
    const pixel = waiting.pop();
    if (!open.delete(pixel.join())) continue;
    reached.push(pixel);
    waiting.push(...NEIGHBOURS.map(([du, dv]) => [pixel[0] + du, pixel[1] + dv]));
  }
  return reached;
}

/** Points at most half a voxel apart, from after `from` up to `to`. */
export function pointsBetween(from, to) {
  const count = Math.max(Math.ceil(2 * Math.hypot(to[0] - from[0], to[1] - from[1])), 1);
  return Array.from(
    { length: count },
    (_, at) => from.map((start, axis) => start + (to[axis] - start) * (at + 1) / count),
  );
}
