// The mouse, a finger or a stylus on the viewer. A stroke shows on a canvas of its own until it ends.

import { $ } from "./dom.js";
import { brightness, disc, discToEdge, enclosed, pointsBetween } from "./strokes.js";
import * as viewer from "./viewer.js";

const ZOOM = 1.15; // for a notch of the wheel
const SMALLEST_OUTLINE = 8; // pixels of the screen. Anything less is a click
const WINDOW_PIXELS = 400; // of dragging, that change the window or the level by the scan's whole range
const MIDDLE = 1, RIGHT = 2, STYLUS_ERASER = 5; // buttons
export const BRUSHES = ["brush", "eraser", "edge"];

const overlay = $("#overlay"), pen = overlay.getContext("2d");
let editor, gesture = null, hover = null;
const fingers = new Map();

export const isDragging = () => gesture !== null;
const ratio = () => viewer.nv.canvas.width / overlay.clientWidth;

function pointOf(event) {
  const { left, top } = overlay.getBoundingClientRect();
  return [(event.clientX - left) * ratio(), (event.clientY - top) * ratio()];
}

function clear() {
  Object.assign(overlay, { width: viewer.nv.canvas.width, height: viewer.nv.canvas.height });
}

function paint(tile, pixels, colour) {
  pen.save();
  pen.beginPath();
  pen.rect(...tile.box);
  pen.clip();
  pen.beginPath();
  for (const [u, v] of pixels) {
    const [x, y] = tile.toPixels([u - 0.5, v - 0.5]), [right, bottom] = tile.toPixels([u + 0.5, v + 0.5]);
    pen.rect(x, y, right - x, bottom - y);
  }
  Object.assign(pen, { fillStyle: colour, globalAlpha: 0.55 });
  pen.fill();
  pen.restore();
}

const colourOf = (tool) => tool === "eraser" ? "#ffffff" : editor.colour();

function dab(tool, point, plane, start = brightness(point.map(Math.round), plane)) {
  return tool === "edge" ? discToEdge(point, editor.size(), plane, start) : disc(point, editor.size(), plane);
}

/** Show what a click would paint. */
export function showFootprint() {
  if (gesture) return;
  clear();
  const tool = editor.tool();
  if (!hover || !editor.isOpen() || !BRUSHES.includes(tool)) return;
  const tile = viewer.tileAt(hover);
  if (tile.axis !== null) paint(tile, dab(tool, tile.toVoxels(hover), viewer.planeOf(tile.axis)), colourOf(tool));
}

// A gesture has `move`, which takes the pointer's place on the canvas, and may have `end`.

function brushing(tool, tile, first) {
  const plane = viewer.planeOf(tile.axis), covered = new Map();
  let last = tile.toVoxels(first);
  const start = brightness(last.map(Math.round), plane);
  return {
    move(point) {
      const added = [];
      for (
        const pixel of pointsBetween(last, last = tile.toVoxels(point)).flatMap((at) => dab(tool, at, plane, start))
      ) {
        if (!covered.has(plane.place(...pixel))) added.push(pixel);
        covered.set(plane.place(...pixel), pixel);
      }
      paint(tile, added, colourOf(tool));
    },
    end: () => editor.stroke(tool, plane, [...covered.keys()]),
  };
}

function outlining(tile) {
  const plane = viewer.planeOf(tile.axis), path = [];
  return {
    move(point) {
      pen.beginPath();
      pen.moveTo(...path.at(-1) ?? point);
      pen.lineTo(...point);
      Object.assign(pen, { strokeStyle: editor.colour(), lineWidth: 2 * ratio(), lineCap: "round" });
      pen.stroke();
      path.push(point);
    },
    end() {
      const extent = Math.max(...path.map(([x, y]) => Math.hypot(x - path[0][0], y - path[0][1])));
      const pixels = extent < SMALLEST_OUTLINE * ratio() ? [] : enclosed(path.map(tile.toVoxels), plane);
      if (pixels.length) editor.stroke("outline", plane, pixels.map((pixel) => plane.place(...pixel)));
    },
  };
}

/** `act` takes the last place and the new one. */
function dragging(first, act) {
  let last = first;
  return { move: (point) => act(last, last = point) };
}

function panning(tile, first) {
  return dragging(first, (...points) => {
    const [from, to] = points.map(tile.toVoxels);
    viewer.pan(tile.axis, [to[0] - from[0], to[1] - from[1]]);
  });
}

function pointing(tile) {
  return {
    move(point) {
      const voxel = viewer.cursor();
      viewer.inPlane(tile.axis).forEach((axis, side) => voxel[axis] = Math.round(tile.toVoxels(point)[side]));
      viewer.moveTo(voxel);
    },
  };
}

function windowing(first) {
  const [width, level] = editor.contrast(),
    shares = (point, side) => (point[side] - first[side]) / ratio() / WINDOW_PIXELS;
  return { move: (point) => editor.setContrast(width + shares(point, 0), level - shares(point, 1)) };
}

function pinching() {
  const span = () => Math.hypot(...[0, 1].map((side) => [...fingers.values()].reduce((a, b) => a[side] - b[side])));
  let last = span();
  return { move: () => fingers.size === 2 && viewer.zoom(1 / (last / (last = span()))) };
}

function gestureOf(event, point) {
  const tile = viewer.tileAt(point), tool = event.button === STYLUS_ERASER ? "eraser" : editor.tool();
  if (event.button === RIGHT) return windowing(point);
  if (tile.axis === null) {
    return dragging(point, (from, to) => viewer.turn((to[0] - from[0]) / 2, (to[1] - from[1]) / 2));
  }
  if (event.button === MIDDLE || event.shiftKey || tool === "pan") return panning(tile, point);
  if (tool === "cursor") return pointing(tile);
  if (!editor.mayDraw()) return null;
  return tool === "outline" ? outlining(tile) : brushing(tool, tile, point);
}

function down(event) {
  const isFinger = event.pointerType === "touch", point = pointOf(event);
  if (!editor.isOpen() || (gesture && !(isFinger && fingers.size === 1))) return; // A palm may rest beside a stylus.
  event.preventDefault();
  overlay.focus();
  overlay.setPointerCapture(event.pointerId);
  if (isFinger) fingers.set(event.pointerId, point);
  clear();
  gesture = fingers.size === 2 ? pinching() : gestureOf(event, point);
  if (gesture) gesture.pointer = event.pointerId;
  gesture?.move(point);
}

function move(event) {
  if (fingers.has(event.pointerId)) fingers.set(event.pointerId, pointOf(event));
  hover = event.pointerType === "touch" ? null : pointOf(event);
  if (!gesture) return showFootprint();
  if (gesture.pointer !== event.pointerId && fingers.size !== 2) return;
  const between = gesture.end ? event.getCoalescedEvents?.() : null; // A stroke needs every point, and a view the last.
  for (const one of between?.length ? between : [event]) gesture.move(pointOf(one));
}

function up(event) {
  if (!fingers.delete(event.pointerId) && gesture?.pointer !== event.pointerId) return;
  const ended = gesture;
  gesture = null;
  clear();
  ended?.end?.();
}

function wheel(event) {
  event.preventDefault();
  if (!editor.isOpen() || gesture || !event.deltaY) return;
  const { axis } = viewer.tileAt(pointOf(event));
  if (event.ctrlKey || event.metaKey || editor.tool() === "pan") viewer.zoom(event.deltaY < 0 ? ZOOM : 1 / ZOOM);
  else if (axis !== null) viewer.step(axis, event.deltaY < 0 ? 1 : -1);
  showFootprint();
}

/** `host` tells the tool, and takes the strokes. */
export function startPointer(host) {
  editor = host;
  Object.assign(overlay, { onpointerdown: down, onpointermove: move, onpointerup: up, onpointercancel: up });
  overlay.onpointerleave = () => (hover = null, showFootprint());
  overlay.oncontextmenu = (event) => event.preventDefault();
  overlay.addEventListener("wheel", wheel, { passive: false });
}
