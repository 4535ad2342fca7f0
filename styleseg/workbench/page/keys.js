// The keyboard. The tools, the labels' opacity and moving about have ITK-SNAP's keys.

import { $, element } from "./dom.js";
import { chooseNext, open, renameChosen, setTool } from "./editor.js";
import { isDragging } from "./pointer.js";
import { largeAxis, resetContrast, slide, toggleLabels } from "./view.js";
import * as viewer from "./viewer.js";

const TOOLS = ["cursor", "pan", "outline", "brush", "eraser", "edge"];
const WITHOUT_A_DRAWING = ["p", "n", "?"];

function nextPlane() {
  $("#plane").selectedIndex = ($("#plane").selectedIndex + 1) % 3;
  $("#plane").onchange();
}

function nextContrast(step) {
  const options = [...$("#contrast").options].filter((option) => !option.disabled);
  if (options.length < 2) return;
  options.at((options.findIndex((option) => option.selected) + step) % options.length).selected = true;
  $("#contrast").onchange();
}

const press = (selector) => $(selector).checkVisibility() && $(selector).click();
const sign = (at) => at % 2 ? 1 : -1;

function moveCursor(arrow) {
  const axis = viewer.inPlane(largeAxis())[arrow >> 1], isMirrored = axis === 0 && $("#sides").value === "radiological";
  viewer.step(axis, isMirrored ? -sign(arrow) : sign(arrow));
}

/** The keys, how they are shown, what they do, and the action, which gets the key's place in its list. */
const bindings = (nextScan) => [
  [[..."123456"], "1 to 6", "Cursor, zoom, outline, brush, eraser, edge brush", (at) => setTool(TOOLS[at])],
  [["o"], "O", "Whether the tool changes other structures", () => press("#over")],
  [["f2"], "F2", "Rename the structure", renameChosen],
  [["-", "+", "_", "="], "− +", "Brush size", (at) => slide("#size", $("#size").valueAsNumber + 2 * sign(at))],
  [["<", ">", ",", "."], "< >", "Previous and next structure", (at) => chooseNext(sign(at))],
  [["a", "d"], "A D", "The labels' opacity", (at) => slide("#opacity", $("#opacity").valueAsNumber + 0.1 * sign(at))],
  [["s"], "S", "Hide and show the labels", toggleLabels],
  [["pagedown", "pageup"], "PgDn PgUp, wheel", "Previous and next slice", (at) => viewer.step(largeAxis(), sign(at))],
  [
    ["arrowleft", "arrowright", "arrowdown", "arrowup"],
    "Arrows",
    "Move the cursor",
    moveCursor,
  ],
  [
    ["j", "k"],
    "J K",
    "Previous and next frame",
    (at) => $("#frames").hidden || slide("#frame", $("#frame").valueAsNumber + sign(at)),
  ],
  [["[", "]"], "[ ]", "Previous and next contrast", (at) => nextContrast(sign(at))],
  [["v"], "V", "The next plane is the large one", nextPlane],
  [["t"], "T", "The labels in 3D", () => press("#three")],
  [["ctrl+z"], "Ctrl+Z", "Undo", () => press("#undo")],
  [["ctrl+y", "ctrl+shift+z"], "Ctrl+Y", "Redo", () => press("#redo")],
  [["ctrl+f"], "Ctrl+F", "Fit the view. Ctrl and the wheel zoom, and the middle button pans", () => viewer.zoom(0)],
  [["ctrl+j"], "Ctrl+J", "Reset the contrast. The right button changes it", resetContrast],
  [["p", "n"], "P N", "Previous and next scan", (at) => nextScan(sign(at))],
  [["r", "x"], "R X", "Mark as right, or leave out", (at) => press(`[data-mark="${["right", "left out"][at]}"]`)],
  [["b"], "B", "Show the earlier run's labels", () => press("#before")],
  [["?"], "?", "This list", () => press("#help")],
];

/** Keys that are pressed while a scan loads act on it, in order, once it is shown. */
const waiting = [];

async function catchUp() {
  while (waiting.length) {
    while (open.ready) await open.ready;
    const { key, act } = waiting[0];
    if (open.drawing || WITHOUT_A_DRAWING.includes(key)) act();
    waiting.shift();
  }
}

export function startKeys(nextScan) {
  const table = bindings(nextScan);
  $("#keys dl").append(...table.flatMap(([, shown, job]) => [element("dt", {}, shown), element("dd", {}, job)]));
  $("#help").onclick = () => $("#keys").showModal();
  addEventListener("keydown", (event) => {
    const modifiers = event.ctrlKey || event.metaKey ? `ctrl+${event.shiftKey ? "shift+" : ""}` : "";
    const key = modifiers + event.key.toLowerCase(), binding = table.find(([keys]) => keys.includes(key));
    const isTyping = event.target.matches("[type=text], [type=number], [type=search], select");
    const isSliding = event.target.matches("[type=range]") && key.startsWith("arrow");
    const isBusy = event.altKey || isTyping || isSliding || $("dialog[open]") || isDragging();
    if (!binding || isBusy || !$("main").checkVisibility()) return;
    event.preventDefault();
    const act = () => binding[3](binding[0].indexOf(key));
    if (!waiting.length && WITHOUT_A_DRAWING.includes(key)) act();
    else if (waiting.push({ key, act }) === 1) catchUp();
  });
}
