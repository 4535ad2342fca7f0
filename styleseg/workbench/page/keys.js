// The keyboard. The tools, the labels' opacity and moving about have ITK-SNAP's keys.

import { $, element } from "./dom.js";
import { chooseNext, largeAxis, open, resetContrast, setTool } from "./editor.js";
import * as viewer from "./viewer.js";

const TOOLS = ["cursor", "pan", "outline", "brush", "eraser"];
let hiddenOpacity = 0;

function slide(selector, value) {
  $(selector).value = value;
  $(selector).oninput();
}

function toggleLabels() {
  const opacity = $("#opacity").valueAsNumber;
  slide("#opacity", opacity ? 0 : hiddenOpacity || $("#opacity").defaultValue);
  hiddenOpacity = opacity;
}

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
const inPlane = () => [0, 1, 2].filter((axis) => axis !== largeAxis());
const sign = (at) => at % 2 ? 1 : -1;

/** The keys, how they are shown, what they do, and the action, which gets the key's place in its list. */
const bindings = (nextScan) => [
  [["1", "2", "3", "4", "5"], "1 to 5", "Cursor, zoom, outline, brush, eraser", (at) => setTool(TOOLS[at])],
  [["-", "+", "_", "="], "− +", "Brush size", (at) => slide("#size", $("#size").valueAsNumber + 2 * sign(at))],
  [["<", ">", ",", "."], "< >", "Previous and next structure", (at) => chooseNext(sign(at))],
  [["a", "d"], "A D", "The labels' opacity", (at) => slide("#opacity", $("#opacity").valueAsNumber + 0.1 * sign(at))],
  [["s"], "S", "Hide and show the labels", toggleLabels],
  [["pagedown", "pageup"], "PgDn PgUp, wheel", "Previous and next slice", (at) => viewer.step(largeAxis(), sign(at))],
  [
    ["arrowleft", "arrowright", "arrowdown", "arrowup"],
    "Arrows",
    "Move the cursor",
    (at) => viewer.step(inPlane()[at >> 1], sign(at)),
  ],
  [
    ["j", "k"],
    "J K",
    "Previous and next frame",
    (at) => $("#frames").hidden || slide("#frame", $("#frame").valueAsNumber + sign(at)),
  ],
  [["[", "]"], "[ ]", "Previous and next contrast", (at) => nextContrast(sign(at))],
  [["v"], "V", "The next plane is the large one", nextPlane],
  [["ctrl+z"], "Ctrl+Z", "Undo", () => press("#undo")],
  [["ctrl+y", "ctrl+shift+z"], "Ctrl+Y", "Redo", () => press("#redo")],
  [["ctrl+f"], "Ctrl+F", "Fit the view. Ctrl and the wheel zoom, and the middle button pans", () => viewer.zoom(0)],
  [["ctrl+j"], "Ctrl+J", "Reset the contrast. The right button changes it", resetContrast],
  [["p", "n"], "P N", "Previous and next scan", (at) => nextScan(sign(at))],
  [["r", "x"], "R X", "Mark as right, or leave out", (at) => press(`[data-mark="${["right", "left out"][at]}"]`)],
  [["b"], "B", "Show the earlier run's labels", () => press("#before")],
  [["?"], "?", "This list", () => press("#help")],
];

export function startKeys(nextScan) {
  const table = bindings(nextScan);
  $("#keys dl").append(...table.flatMap(([, shown, job]) => [element("dt", {}, shown), element("dd", {}, job)]));
  $("#help").onclick = () => $("#keys").showModal();
  addEventListener("keydown", (event) => {
    const modifiers = event.ctrlKey || event.metaKey ? `ctrl+${event.shiftKey ? "shift+" : ""}` : "";
    const key = modifiers + event.key.toLowerCase(), binding = table.find(([keys]) => keys.includes(key));
    const isTyping = event.target.matches("[type=text], [type=number], [type=search], select");
    const isSliding = event.target.matches("[type=range]") && key.startsWith("arrow");
    const isBusy = event.altKey || isTyping || isSliding || $("dialog[open]") || viewer.nv.uiData.mousedown;
    if (!binding || isBusy || !$("main").checkVisibility() || !(open.drawing || "pnjk?".includes(key))) return;
    event.preventDefault();
    binding[3](binding[0].indexOf(key));
  });
}
