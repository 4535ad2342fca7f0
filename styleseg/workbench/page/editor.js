// The open scan: its image, its drawing, and the tools that work on them.

import { json, request, scanAddress, unpacked } from "./api.js";
import { census, voxelAt } from "./census.js";
import { $, $$, ask, disable, element, sentence, tell } from "./dom.js";
import { Drawing } from "./drawing.js";
import { BRUSHES, showFootprint, startPointer } from "./pointer.js";
import { afterStroke, fillTest, showSlices } from "./slices.js";
import { addStructure, clearStructures, rename, showStructures, startStructures, takenLabels } from "./structures.js";
import * as view from "./view.js";
import * as viewer from "./viewer.js";

/** `ready` resolves once the scan that was last asked for is shown, or has failed. It is null from then on. */
export const open = { drawing: null, counts: null, earlier: null, ready: null };
// Whether each tool changes other structures. A ring needs an outline that spares its cavity.
const paintsOver = { outline: false, brush: true, eraser: true, edge: false };
let tool = "cursor", chosen = 1, latest = 0, colours = "", host, toFrame = () => {};

const isShowingEarlier = () => $("#before").checked;

/** Covers the viewer. `actions` are buttons, as pairs of their words and what they do. */
export function veil(title, text = "", actions = []) {
  $("#veil").hidden = !title;
  if (title) {
    $("#frames").hidden = $("#contrasts").hidden = true;
    $("#slices").replaceChildren();
    $("#slice-number").value = $("#reviewed").textContent = "";
  }
  $("#veil h2").textContent = title;
  $("#veil p").textContent = sentence(text);
  $("#veil .pair").replaceChildren(
    ...actions.map(([words, onclick], at) => element("button", { onclick, className: at ? "" : "primary" }, words)),
  );
  for (const part of $$("main .bar, #panel .scrolls")) part.inert = Boolean(title);
}

export function setTool(name = tool) {
  tool = name;
  if (open.drawing) chosen = Math.min(Math.max(chosen, 1), open.drawing.structures.length);
  $("#size-value").value = $("#size").value;
  $("#over").checked = paintsOver[tool] ?? false;
  disable($("#over"), tool in paintsOver ? "" : "Choose a drawing tool first");
  for (const button of $$("[data-tool]")) button.ariaPressed = button.dataset.tool === tool;
  $$("#structures li").forEach((row, at) => row.ariaCurrent = at + 1 === chosen);
  showFootprint();
}

function choose(number) {
  chosen = number;
  setTool();
}

export const chooseNext = (step) => choose(chosen + step);
export const renameChosen = () => rename(open.drawing, chosen);
const showStrip = () => open.drawing && showSlices(open.drawing, open.counts, view.largeAxis());

function refresh() {
  const { drawing } = open;
  if (!drawing) return;
  open.counts = census(drawing.voxels, viewer.shape());
  if (colours !== (colours = drawing.structures.map((one) => one.colour).join())) {
    viewer.showColours(drawing.structures);
  }
  const shown = isShowingEarlier() ? open.earlier : { voxels: drawing.voxels, ...open.counts };
  viewer.showLabels(shown.voxels, shown.present);
  showStructures(drawing, shown.sizes, isShowingEarlier() ? null : open.earlier?.sizes);
  disable($("#undo"), drawing.canUndo ? "" : "There is nothing to undo");
  disable($("#redo"), drawing.canRedo ? "" : "There is nothing to redo");
  setTool();
  showStrip();
  host.changed();
}

/** Waits until the open drawing is saved. Resolves to false if another scan was asked for meanwhile. */
export async function closeScan() {
  const turn = ++latest;
  await open.drawing?.saved();
  if (turn !== latest) return false;
  open.drawing?.close();
  Object.assign(open, { drawing: null, earlier: null });
  $("#before").checked = false;
  $("#saved").value = colours = "";
  clearStructures();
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

function showStatus(drawing) {
  $("#saved").value = drawing.status;
  $("#saved").className = drawing.status.startsWith("Not") ? "bad" : "good";
  if (drawing.status === "Saved") host.saved();
}

async function load(name, kind, hasEarlier, frame, sameScan) {
  $("#stage").ariaBusy = true;
  if (!await closeScan()) return;
  const turn = latest, contrast = Math.max($("#contrast").selectedIndex, 0);
  if (!sameScan) veil(`Loading ${name}…`);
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
    drawing.addEventListener("saving", () => showStatus(drawing));
    showAxes(drawing, contrast);
    if (sameScan) view.setContrast(...view.contrast());
    else {
      $("#plane").value = drawing.filled[0]?.[1] ?? view.chosenAxis ?? viewer.sliceAxis();
      [$("#window").value, $("#level").value] = [1, 0.5];
      view.showLayout();
    }
    refresh();
    if (!sameScan) viewer.moveTo(open.counts.centre);
    veil("");
    $("#stage").ariaBusy = false;
    drawing.offerDraft();
  } catch (error) {
    if (turn === latest) host.failed(error);
  }
}

/** In another frame of the `sameScan`, the view stays as it is. */
export function openScan(name, kind, hasEarlier, frame = 0, sameScan = false) {
  const ready = load(name, kind, hasEarlier, frame, sameScan).finally(() =>
    open.ready === ready && (open.ready = null)
  );
  return open.ready = ready;
}

/** The drawing and its history stay. */
async function showContrast() {
  const { drawing } = open, contrast = $("#contrast").selectedIndex;
  $("#contrast").blur();
  $("#stage").ariaBusy = true;
  const image = await imageOf(drawing.name, drawing.frame, contrast);
  if (drawing !== open.drawing || contrast !== $("#contrast").selectedIndex) return;
  await viewer.showImage(image, true);
  [$("#window").value, $("#level").value] = [1, 0.5];
  refresh();
  $("#stage").ariaBusy = false;
}

/** Says why not. */
function mayDraw() {
  if (view.areLabelsHidden()) {
    view.toggleLabels();
    tell("The labels were hidden, so nothing was drawn. They are shown again.");
  } else if (isShowingEarlier()) tell("These are the earlier run's labels. Press B to go back to the present ones.");
  else if (!open.drawing.structures.length) tell("Add a structure first.");
  else return true;
  return false;
}

async function stroke(used, plane, covered) {
  const { drawing } = open, number = used === "eraser" ? 0 : chosen;
  if (!drawing) return;
  const isOnlyFilled = fillTest(drawing), different = covered.filter((place) => drawing.voxels[place] !== number);
  const places = different.filter((place) => {
    const now = drawing.voxels[place];
    return paintsOver[used] || !now || now === chosen || (number && isOnlyFilled(now, place));
  });
  if (!places.length) {
    return different.length && tell('Other structures were spared. To change them too, tick "Over other structures".');
  }
  if (!await host.mayChangeLabels() || drawing !== open.drawing) return;
  drawing.edit({ places, values: places.map(() => number), ...afterStroke(drawing, plane, places, number) });
}

/** Undo or redo, and go to the change if it is out of view. */
function retrace(direction) {
  const places = open.drawing[direction](), axis = view.largeAxis(), here = viewer.cursor()[axis];
  if (places.length && !places.some((place) => voxelAt(place, viewer.shape())[axis] === here)) {
    viewer.moveTo(voxelAt(places[places.length >> 1], viewer.shape()));
  }
}

async function fill() {
  const { drawing } = open, content = await drawing.content();
  const address = drawing.addressOf("filled", { contrast: Math.max($("#contrast").selectedIndex, 0) });
  disable($("#fill"), "The slices are being filled");
  $("#stage").ariaBusy = true;
  const answer = await json(address, "POST", { ...content, axis: view.largeAxis() }).finally(() => {
    disable($("#fill"), "");
    $("#stage").ariaBusy = false;
  });
  if (drawing !== open.drawing || JSON.stringify(content) !== JSON.stringify(await drawing.content())) {
    return tell("The labels changed during the fill. Fill again.");
  }
  if (!answer.filled.length) {
    return tell(
      "There is nothing to fill. Draw a structure on two slices of the large plane, with a gap between them.",
    );
  }
  const change = await drawing.changeTo(answer);
  if (change.places.length && await host.mayChangeLabels()) drawing.edit(change);
}

/** `sending` resolves to labels for the `drawing`, which come from the file `name`. */
async function takeLabels(drawing, sending, name) {
  const { structures, voxels, warnings } = await sending, unzipped = await unpacked(voxels);
  if (drawing !== open.drawing) return;
  const hasWork = open.counts.count > 0,
    text = `The labels in ${name} will replace your drawing of ` +
      `${drawing.name}, and its structures. A copy of the drawing is kept.`;
  if (hasWork && await ask("Replace your drawing?", text, ["Go back", "Replace it"]) !== 1) return;
  if (!await host.mayChangeLabels()) return;
  const kept = hasWork ? [`Your drawing is kept in ${await drawing.setAside(await drawing.content())}.`] : [];
  drawing.edit(takenLabels(drawing, structures, unzipped));
  viewer.moveTo(open.counts.centre);
  tell([...warnings, ...kept].join(" "));
}

function takeFile() {
  const { drawing } = open, [file] = $("#file").files;
  const sending = json(drawing.addressOf("upload", { file: file.name }), "POST", file);
  $("#file").value = "";
  return takeLabels(drawing, sending, file.name);
}

/** The dialog stays open while the server works, and after an error, so that the files need not be chosen again. */
async function takeAtlas(event) {
  event.preventDefault();
  const { drawing } = open, files = new FormData(event.target);
  const sending = json(drawing.addressOf("brought"), "POST", files);
  Object.assign($("#bringing output"), {
    value: "Aligning the atlas to this scan. This can take a minute.",
    className: "",
  });
  $("#bringing .primary").disabled = true;
  const error = await sending.then(() => null, (error) => error);
  $("#bringing .primary").disabled = false;
  Object.assign($("#bringing output"), { value: sentence(error?.message ?? ""), className: "bad" });
  if (error) return;
  $("#bringing").close();
  await takeLabels(drawing, sending, files.get("labels").name);
}

function add() {
  addStructure(open.drawing);
  setTool(["outline", ...BRUSHES].includes(tool) && tool !== "eraser" ? tool : "outline");
}

/** `page` has `changed`, `saved` and `failed`, which are told of the drawing, and `mayChangeLabels`, which may ask. */
export async function startEditor(page) {
  host = page;
  await viewer.attach($("#canvas"));
  viewer.nv.onLocationChange = showStrip;
  view.startView(showStrip);
  startStructures({ choose, refresh, mayChangeLabels: page.mayChangeLabels });
  startPointer({
    isOpen: () => Boolean(open.drawing) && !open.ready,
    tool: () => tool,
    size: () => $("#size").valueAsNumber,
    colour: () => open.drawing.structures[chosen - 1]?.colour ?? "#ffffff",
    contrast: view.contrast,
    setContrast: view.setContrast,
    mayDraw,
    stroke,
  });
  for (const button of $$("[data-tool]")) button.onclick = () => setTool(button.dataset.tool);
  $("#size").oninput = () => setTool();
  $("#over").onchange = () => paintsOver[tool] = $("#over").checked;
  $("#undo").onclick = () => retrace("undo");
  $("#redo").onclick = () => retrace("redo");
  $("#before").onchange = refresh;
  $("#frame").oninput = () => toFrame($("#frame").valueAsNumber);
  $("#contrast").onchange = showContrast;
  $("#fill").onclick = fill;
  $("#add").onclick = add;
  $("#take").onclick = () => $("#file").click();
  $("#file").onchange = takeFile;
  $("#bring").onclick = () => $("#bringing").showModal();
  $("#bringing form").onsubmit = takeAtlas;
  $("#bringing [type=button]").onclick = () => $("#bringing").close();
  addEventListener("beforeunload", (event) => open.drawing?.isUnsaved && event.preventDefault());
}
