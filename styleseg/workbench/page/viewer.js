// NiiVue, as a display. Axes count as in RAS: 0 is across the sagittal slices, and 2 across the axial ones.

import { stridesOf } from "./census.js";

const { Niivue, NVImage, SLICE_TYPE } = globalThis.niivue;
const LARGE = 0.7; // of the width, for the plane that is drawn in
const CROSSHAIR = 0.3; // per cent of the scan
const ROOM_3D = 1.5; // around the labels, in their half extent

/** The page handles every key, pointer and stroke itself. */
class Display extends Niivue {
  /** Where the labels lie, in mm: their `middle`, and how far they `reach`. */
  labels = null;

  registerInteractions() {}
  drawAddUndoBitmap() {}
  drawCrosshairs3D(...parts) {
    if (!this.isIn3D) super.drawCrosshairs3D(...parts);
  }

  /** NiiVue would shade the whole scan again for this, which takes seconds without a graphics card. */
  setDrawColormap(colours) {
    this.refreshLayers = () => {};
    super.setDrawColormap(colours);
    delete this.refreshLayers;
  }

  setPivot3D() {
    super.setPivot3D();
    if (this.labels) Object.assign(this, { pivot3D: this.labels.middle, furthestFromPivot: this.labels.reach });
  }

  /** The labels alone, and solid. The scan would hide them. */
  draw3D(...parts) {
    const opacity = this.drawOpacity;
    this.renderShader.use(this.gl);
    this.gl.uniform1f(this.renderShader.uniforms.backOpacity, 0);
    Object.assign(this, { drawOpacity: 1, renderDrawAmbientOcclusion: 1, isIn3D: true });
    const result = super.draw3D(...parts);
    Object.assign(this, { drawOpacity: opacity, isIn3D: false });
    return result;
  }

  drawScene() {
    this.opts.crosshairWidth = CROSSHAIR / this.scene.pan2Dxyzmm[3]; // It would grow with the zoom.
    return super.drawScene();
  }
}

export const nv = new Display({
  backColor: [0, 0, 0, 1],
  crosshairColor: [0.36, 0.7, 1, 0.55],
  crosshairWidth: CROSSHAIR,
  crosshairWidthUnit: "percent",
  fontColor: [0, 0.5, 1, 1], // It shows on bright tissue and on black.
  fontMinPx: 19,
  fontSizeScaling: 0,
  showAllOrientationMarkers: true,
  isRadiologicalConvention: false,
  isNearestInterpolation: false,
  isOrientCube: true,
  dragAndDropEnabled: false,
  loadingText: "",
  logLevel: "error",
});
let usual = [0, 1]; // the scan's own window

export const attach = (canvas) => nv.attachToCanvas(canvas, false);
export const shape = () => nv.back.dims.slice(1, 4);
export const spacing = () => nv.back.pixDims.slice(1, 4);
export const cursor = () => [...nv.frac2vox(nv.scene.crosshairPos)];
export const inPlane = (axis) => [0, 1, 2].filter((other) => other !== axis);

/** Unless it `isSameScan`, the view starts afresh. */
export async function showImage(buffer, isSameScan = false) {
  const image = await NVImage.loadFromUrl({ url: "scan.nii", name: "scan.nii", buffer });
  nv.volumes = [];
  nv.addVolume(image);
  usual = [image.cal_min, image.cal_max];
  nv.createEmptyDrawing();
  if (!isSameScan) nv.scene.pan2Dxyzmm = [0, 0, 0, 1];
}

/** That across thick slices, or else the axial. */
export function sliceAxis() {
  const sizes = spacing(), thickest = Math.max(...sizes);
  return thickest > 1.5 * sizes[2] ? sizes.indexOf(thickest) : 2;
}

/** `in3D`, the labels take the large place, and all three planes stand beside them. */
export function showLarge(axis, in3D = false) {
  const others = [2, 1, 0].filter((other) => in3D || other !== axis), height = 1 / others.length;
  nv.setCustomLayout([
    { sliceType: in3D ? SLICE_TYPE.RENDER : 2 - axis, position: [0, 0, LARGE - 0.005, 1] },
    ...others.map((other, at) => ({
      sliceType: 2 - other,
      position: [LARGE, at * height, 0.999 - LARGE, height - 0.005],
    })),
  ]);
}

/** `present` is the census's. */
export function showLabels(voxels, present) {
  const ends = present.map((
    slices,
  ) => [slices.findIndex((one) => one.length), slices.findLastIndex((one) => one.length)]);
  const middle = nv.frac2mm(ends.map(([first, last], axis) => (first + last + 1) / 2 / shape()[axis]));
  const halves = ends.map(([first, last], axis) => (last - first + 1) / 2 * spacing()[axis]);
  nv.labels = ends[0][0] < 0 ? null : { middle: [...middle].slice(0, 3), reach: ROOM_3D * Math.max(...halves) };
  nv.drawBitmap.set(voxels);
  nv.refreshDrawing(true);
}

export function showColours(structures) {
  const colours = ["#000000", ...structures.map((one) => one.colour), "#000000"].slice(0, 256);
  const [R, G, B] = [1, 3, 5].map((at) => colours.map((colour) => parseInt(colour.slice(at, at + 2), 16)));
  nv.setDrawColormap({ R, G, B, A: colours.map((_, at) => at ? 255 : 0), I: colours.map((_, at) => at) });
}

export function setOpacity(opacity) {
  nv.drawRimOpacity = opacity && Math.min(1, 2 * opacity);
  nv.setDrawOpacity(opacity);
}

export function setRadiological(isRadiological) {
  nv.opts.isRadiologicalConvention = isRadiological;
  nv.drawScene();
}

export function moveTo(voxel) {
  nv.moveCrosshairInVox(...cursor().map((now, axis) => voxel[axis] - now));
}

export function step(axis, count) {
  moveTo(cursor().map((now, at) => at === axis ? now + count : now));
}

/** About the cursor. With no factor, the whole scan fits again. */
export function zoom(factor) {
  const [x, y, z, before] = nv.scene.pan2Dxyzmm, after = Math.min(Math.max(before * factor, 0.5), 20);
  const mm = nv.frac2mm(nv.scene.crosshairPos);
  nv.scene.pan2Dxyzmm = factor
    ? [...[x, y, z].map((pan, axis) => pan + (before - after) * mm[axis]), after]
    : [0, 0, 0, 1];
  nv.drawScene();
}

/** By so many voxels, [u, v], in the plane across `axis`. */
export function pan(axis, voxels) {
  const view = [...nv.scene.pan2Dxyzmm];
  inPlane(axis).forEach((along, at) => view[along] += voxels[at] * spacing()[along] * view[3]);
  nv.scene.pan2Dxyzmm = view;
  nv.drawScene();
}

export function turn(across, down) {
  const { renderAzimuth, renderElevation } = nv.scene;
  nv.setRenderAzimuthElevation(renderAzimuth + across, Math.min(Math.max(renderElevation + down, -90), 90));
}

/** Both are in shares of the scan's own window. */
export function setContrast(width, level) {
  const [low, high] = usual, middle = low + level * (high - low), half = width * (high - low) / 2;
  Object.assign(nv.back, { cal_min: middle - half, cal_max: middle + half });
  nv.updateGLVolume();
}

/** The slice through the cursor, as strokes.js takes it. `place` gives a pixel's index among all voxels. */
export function planeOf(axis) {
  const [first, second] = inPlane(axis), strides = stridesOf(shape()), index = cursor()[axis];
  const width = shape()[first], height = shape()[second], [low, high] = usual, { img } = nv.back;
  const place = (u, v) => index * strides[axis] + u * strides[first] + v * strides[second];
  const within = (at, side) => Math.min(Math.max(at, 0), side - 1);
  const value = (u, v) => (img[place(within(u, width), within(v, height))] - low) / (high - low);
  return { axis, index, width, height, spacing: [spacing()[first], spacing()[second]], place, value };
}

/**
 * The plane that is shown at a point of the canvas, in its own pixels, or the nearest. Its `axis` is null in 3D.
 * `toVoxels` and `toPixels` convert points, also those beyond its `box`.
 */
export function tileAt([x, y]) {
  const distance = ([left, top, width, height]) =>
    Math.hypot(Math.max(left - x, 0, x - left - width), Math.max(top - y, 0, y - top - height));
  const distances = nv.screenSlices.map((tile) => distance(tile.leftTopWidthHeight));
  const at = distances.indexOf(Math.min(...distances)), tile = nv.screenSlices[at];
  if (!tile || tile.axCorSag === SLICE_TYPE.RENDER) return { axis: null };
  const axis = 2 - tile.axCorSag, box = [...tile.leftTopWidthHeight], [left, top, width, height] = box;
  const corners = [0.25, 0.75].map((share) => [left + share * width, top + share * height]);
  const [near, far] = corners.map((corner) => {
    const shares = nv.screenXY2TextureFrac(...corner, at, false);
    return inPlane(axis).map((along) => shares[along] * shape()[along] - 0.5);
  });
  const scales = near.map((start, side) => (far[side] - start) / (corners[1][side] - corners[0][side]));
  return {
    axis,
    box,
    toVoxels: (point) => point.map((pixel, side) => near[side] + (pixel - corners[0][side]) * scales[side]),
    toPixels: (point) => point.map((voxel, side) => corners[0][side] + (voxel - near[side]) / scales[side]),
  };
}

export function picture() {
  nv.drawScene(); // WebGL keeps its pixels only until the next frame.
  return new Promise((resolve) => nv.canvas.toBlob(resolve, "image/png"));
}
