// The open scan: its image, its drawing, and the controls that work on them.

import { json, request, scanAddress, unpacked } from "./api.js";
import { census, without } from "./census.js";
import { $, $$, element, sentence, tell } from "./dom.js";
import { Drawing } from "./drawing.js";
import { addStructure, listStructures, showVolumes, takeLabels } from "./structures.js";
import * as viewer from "./viewer.js";

const ZOOM = 1.15; // for a notch of the wheel

/** `filled` has, for each axis, the sum of each slice as it was filled in. One that is then mended counts as drawn. */
export const open = { drawing: null, counts: null, earlier: null, filled: [] };
let tool = "cursor", chosen = 1, latest = 0, onChange = () => {}, toFrame = () => {};

export const largeAxis = () => Number($("#plane").value);
const isShowingEarlier = () => $("#before").checked;

export function veil(title, text = "") {
  $("#veil").hidden = !title;
  if (title) {
    $("#frames").hidden = $("#contrasts").hidden = true;
    $("#slices").replaceChildren();
    $("#slice-number").value = "";
  }
  $("#veil h2").textContent = title;
  $("#veil p").textContent = sentence(text);
  for (const part of $$("main .bar, #panel .scrolls")) part.inert = Boolean(title);
}

export function setTool(name = tool) {
  tool = name;
  const count = open.drawing?.structures.length ?? 0;
  chosen = Math.min(Math.max(chosen, 1), count);
  viewer.setTool(tool, isShowingEarlier() ? 0 : chosen, $("#size").valueAsNumber);
  $("#size-value").value = $("#size").value;
  for (const button of $$("[data-tool]")) button.ariaPressed = button.dataset.tool === tool;
  $$("#structures li").forEach((row, at) => row.ariaCurrent = at + 1 === chosen);
}

function choose(number) {
  chosen = number;
  setTool();
}

export const chooseNext = (step) => choose(chosen + step);
const isFilled = (axis) => [...open.counts.sums[axis]].map((sum, at) => sum > 0 && sum === open.filled[axis]?.[at]);

function showSlices() {
  if (!open.drawing) return;
  const axis = largeAxis(), here = viewer.cursor()[axis], sums = open.counts.sums[axis], filled = isFilled(axis);
  $("#slice-number").value = `Slice ${here + 1} of ${sums.length}`;
  $("#slices").replaceChildren(...[...sums].map((sum, at) =>
    element("i", {
      className: `${filled[at] ? "filled" : sum ? "drawn" : ""} ${at === here ? "here" : ""}`,
      onclick: () => viewer.step(axis, at - here),
    })
  ));
}

function refresh() {
  const { drawing } = open, table = JSON.stringify(drawing.structures);
  open.counts = census(drawing.voxels, viewer.shape());
  if (table !== open.table) viewer.showColours(drawing.structures);
  // A row that is being typed in must stay, so only a change in their number makes the rows anew.
  if (!open.table || $$("#structures li").length !== drawing.structures.length || !$("#structures :focus")) {
    listStructures(drawing, choose);
  }
  open.table = table;
  viewer.showLabels(isShowingEarlier() ? open.earlier.voxels : drawing.voxels);
  showVolumes(drawing, open.counts.sizes, open.earlier?.sizes);
  $("#undo").disabled = !drawing.canUndo;
  $("#redo").disabled = !drawing.canRedo;
  setTool();
  showSlices();
  onChange();
}

/** Waits until the open drawing is saved. Resolves to false if another scan was asked for meanwhile. */
export async function closeScan() {
  const turn = ++latest;
  await open.drawing?.saved();
  if (turn !== latest) return false;
  Object.assign(open, { drawing: null, earlier: null, table: "", filled: [] });
  $("#before").checked = false;
  $("#structures").replaceChildren();
  $("#saved").value = "";
  return true;
}

const imageOf = async (name, frame, contrast) =>
  (await request(scanAddress(name, "image", { frame, contrast }))).arrayBuffer();

function showAxes({ frame, frames, contrasts }, contrast) {
  $("#frames").hidden = frames < 2;
  $("#frames output").value = `Frame ${frame + 1} of ${frames}`;
  Object.assign($("#frame"), { max: frames - 1, value: frame });
  $("#contrasts").hidden = !contrasts.length;
  $("#contrast").replaceChildren(
    ...contrasts.map(({ name, missing }) =>
      element("option", { disabled: missing }, missing ? `${name} (missing)` : name)
    ),
  );
  $("#contrast").selectedIndex = contrasts[contrast]?.missing ? contrasts.findIndex((one) => !one.missing) : contrast;
}

/** In another frame of the `sameScan`, the view stays as it is. */
export async function openScan(name, kind, hasEarlier, frame = 0, sameScan = false) {
  $("#stage").ariaBusy = true;
  if (!await closeScan()) return;
  const turn = latest, contrast = Math.max($("#contrast").selectedIndex, 0);
  if (!sameScan) veil(`Loading ${name}…`);
  viewer.setTool("cursor", 0, 1); // A stroke would have no drawing to go to.
  toFrame = (next) => openScan(name, kind, hasEarlier, next, true);
  try {
    const [image, drawing, earlier] = await Promise.all([
      imageOf(name, frame, contrast),
      Drawing.load(name, kind, frame),
      hasEarlier && json(scanAddress(name, "previous", { frame })).then(({ voxels }) => unpacked(voxels)),
    ]);
    if (turn === latest) await viewer.showImage(image, sameScan);
    if (turn !== latest) return;
    Object.assign(open, { drawing, earlier: earlier ? { voxels: earlier, ...census(earlier, viewer.shape()) } : null });
    drawing.addEventListener("change", refresh);
    drawing.addEventListener("saving", () => {
      $("#saved").value = drawing.status;
      $("#saved").className = drawing.status.startsWith("Not") ? "bad" : "good";
    });
    showAxes(drawing, contrast);
    if (sameScan) $("#level").oninput();
    else {
      $("#plane").value = viewer.sliceAxis();
      [$("#window").value, $("#level").value] = viewer.contrast();
      viewer.showLarge(largeAxis());
    }
    refresh();
    if (!sameScan) viewer.moveTo(open.counts.centre);
    veil("");
    $("#stage").ariaBusy = false;
  } catch (error) {
    if (turn === latest) veil(`${name} cannot be shown`, error.message);
  }
}

/** The drawing and its history stay. */
async function showContrast() {
  const { drawing } = open, contrast = $("#contrast").selectedIndex;
  $("#contrast").blur();
  $("#stage").ariaBusy = true;
  const image = await imageOf(drawing.name, drawing.frame, contrast);
  if (drawing !== open.drawing || contrast !== $("#contrast").selectedIndex) return;
  endStroke();
  await viewer.showImage(image, true);
  [$("#window").value, $("#level").value] = viewer.contrast();
  refresh();
  $("#stage").ariaBusy = false;
}

async function fill() {
  const { drawing } = open, axis = largeAxis(), shape = viewer.shape(), before = open.counts.sums[axis].join();
  const drawn = without(drawing.voxels, shape, axis, isFilled(axis));
  const answer = await json(scanAddress(drawing.name, "filled"), "POST", { ...await drawing.content(drawn), axis });
  const voxels = await unpacked(answer.voxels);
  if (drawing !== open.drawing || before !== open.counts.sums[axis].join()) {
    return tell("The labels changed meanwhile. Fill again.");
  }
  const own = census(drawn, shape).sums[axis];
  open.filled[axis] = census(voxels, shape).sums[axis].map((sum, at) => own[at] ? 0 : sum);
  if (!open.filled[axis].some(Boolean)) {
    return tell("There is no blank slice between two labelled ones in the large plane.");
  }
  drawing.edit(voxels);
}

async function takeFile() {
  const { drawing } = open, [file] = $("#file").files;
  const sending = json(scanAddress(drawing.name, "upload", { file: file.name }), "POST", file);
  $("#file").value = "";
  const { structures, voxels, warnings } = await sending, unzipped = await unpacked(voxels);
  if (drawing !== open.drawing) return;
  tell(warnings.join(" "));
  takeLabels(drawing, structures, unzipped);
  viewer.moveTo(open.counts.centre);
}

function add() {
  addStructure(open.drawing);
  chosen = open.drawing.structures.length;
  setTool(tool === "cursor" ? "outline" : tool);
  $("#structures li:last-child [type=text]").select();
}

export function resetContrast() {
  [$("#window").value, $("#level").value] = [1, 0.5];
  viewer.setContrast(1, 0.5);
}

/** NiiVue draws into a bitmap of its own. A stroke ends when the button comes up, or the mouse leaves the image. */
function endStroke() {
  if (!open.drawing || isShowingEarlier()) return;
  [$("#window").value, $("#level").value] = viewer.contrast();
  open.drawing.edit(viewer.nv.drawBitmap);
}

/** `changed` is called whenever the drawing is. */
export async function startEditor(changed) {
  onChange = changed;
  await viewer.attach($("#canvas"));
  viewer.nv.onLocationChange = showSlices;
  viewer.setOpacity($("#opacity").valueAsNumber);
  $("#canvas").addEventListener("mouseup", endStroke);
  $("#canvas").addEventListener("mouseleave", (event) => event.buttons && endStroke());
  $("#stage").addEventListener("wheel", (event) => {
    if (!open.drawing || !(event.ctrlKey || event.metaKey || tool === "pan")) return;
    event.preventDefault();
    event.stopPropagation();
    viewer.zoom(event.deltaY < 0 ? ZOOM : 1 / ZOOM);
  }, { capture: true, passive: false });
  for (const button of $$("[data-tool]")) button.onclick = () => setTool(button.dataset.tool);
  $("#size").oninput = () => setTool();
  $("#opacity").oninput = () => viewer.setOpacity($("#opacity").valueAsNumber);
  $("#window").oninput = $("#level").oninput = () =>
    viewer.setContrast($("#window").valueAsNumber, $("#level").valueAsNumber);
  $("#reset").onclick = () => (viewer.zoom(0), resetContrast());
  $("#plane").onchange = () => (viewer.showLarge(largeAxis()), showSlices(), $("#plane").blur());
  $("#undo").onclick = () => open.drawing.undo();
  $("#redo").onclick = () => open.drawing.redo();
  $("#before").onchange = refresh;
  $("#frame").oninput = () => toFrame($("#frame").valueAsNumber);
  $("#contrast").onchange = showContrast;
  $("#fill").onclick = fill;
  $("#add").onclick = add;
  $("#take").onclick = () => $("#file").click();
  $("#file").onchange = takeFile;
  addEventListener("beforeunload", (event) => open.drawing?.isUnsaved && event.preventDefault());
}
