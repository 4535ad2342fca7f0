// NiiVue, set up for labelling. Axes count as in RAS: 0 is across the sagittal slices, and 2 across the axial ones.

const { Niivue, NVImage, DRAG_MODE } = globalThis.niivue;
const LARGE = 0.7; // of the width, for the plane that is drawn in
const CROSSHAIR = 0.3; // per cent of the scan
const PENS = ["outline", "brush", "eraser"];

/** The page has its own keys and its own history, and a double click of the brush is two dabs. */
class Plain extends Niivue {
  keyDownListener() {}
  keyUpListener() {}
  drawAddUndoBitmap() {}
  resetBriCon() {}

  /** NiiVue would shade the whole scan again for this, which takes seconds without a graphics card. */
  setDrawColormap(colours) {
    this.refreshLayers = () => {};
    super.setDrawColormap(colours);
    delete this.refreshLayers;
  }

  drawScene() {
    this.opts.crosshairWidth = CROSSHAIR / this.scene.pan2Dxyzmm[3]; // It would grow with the zoom.
    return super.drawScene();
  }
}

export const nv = new Plain({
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
  dragAndDropEnabled: false,
  loadingText: "",
  logLevel: "error",
});
let usual = [0, 1]; // the scan's own window

export const attach = (canvas) => nv.attachToCanvas(canvas, false);
export const shape = () => nv.back.dims.slice(1, 4);
export const cursor = () => [...nv.frac2vox(nv.scene.crosshairPos)];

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
  const sizes = nv.back.pixDims.slice(1, 4), thickest = Math.max(...sizes);
  return thickest > 1.5 * sizes[2] ? sizes.indexOf(thickest) : 2;
}

export function showLarge(axis) {
  const others = [2, 1, 0].filter((other) => other !== axis);
  nv.setCustomLayout([
    { sliceType: 2 - axis, position: [0, 0, LARGE - 0.005, 1] },
    ...others.map((other, at) => ({ sliceType: 2 - other, position: [LARGE, at / 2, 0.999 - LARGE, 0.495] })),
  ]);
}

export function showLabels(voxels) {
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

/** `index` is the structure's, from 1. With 0, nothing can be drawn. */
export function setTool(tool, index, size) {
  const primary = tool === "pan" ? DRAG_MODE.pan : DRAG_MODE.crosshair;
  Object.assign(nv.opts, {
    drawingEnabled: PENS.includes(tool) && index > 0,
    penValue: tool === "eraser" ? 0 : index,
    penSize: tool === "outline" ? 1 : size,
    isFilledPen: tool === "outline",
    mouseEventConfig: {
      leftButton: { primary, withShift: DRAG_MODE.pan },
      rightButton: DRAG_MODE.windowing,
      centerButton: DRAG_MODE.pan,
    },
  });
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

/** Both are in shares of the scan's own window. */
export function setContrast(width, level) {
  const [low, high] = usual, middle = low + level * (high - low), half = width * (high - low) / 2;
  Object.assign(nv.back, { cal_min: middle - half, cal_max: middle + half });
  nv.updateGLVolume();
}

export function contrast() {
  const [low, high] = usual, { cal_min, cal_max } = nv.back;
  return [(cal_max - cal_min) / (high - low), ((cal_min + cal_max) / 2 - low) / (high - low)];
}
