// The list of structures. In an atlas they can be named, numbered and coloured; in a prediction they are the run's.

import { $, $$, element, tell, volumeText } from "./dom.js";

const MOST = 255, LARGEST_ID = 999_999_999;
const COLOURS = "#ff5f57 #35d07f #4d9fff #ffd23f #c77dff #2ee6e6 #ff9f43 #ff7ac6 #a3d949 #b08968".split(" ");
const GOLDEN_ANGLE = 137.508; // degrees of hue, which keeps any number of colours apart

let host, listed = "", editing = 0; // the number of the structure whose name and id are being typed

function unusedName(structures, wanted) {
  let name = wanted;
  for (let number = 2; structures.some((one) => one.name === name); number++) name = `${wanted} ${number}`;
  return name;
}

function unusedColour(structures) {
  const pen = document.createElement("canvas").getContext("2d"); // It turns any colour into #rrggbb.
  for (let at = 0;; at++) {
    pen.fillStyle = COLOURS[at] ?? `hsl(${at * GOLDEN_ANGLE % 360} 80% ${45 + at % 3 * 12}%)`;
    if (!structures.some((one) => one.colour === pen.fillStyle)) return pen.fillStyle;
  }
}

/** Its name is then ready to be typed. */
export function addStructure(drawing) {
  const { structures } = drawing, id = Math.max(0, ...structures.map((one) => one.id)) + 1;
  if (structures.length >= MOST) return tell(`The workbench draws up to ${MOST} structures.`);
  const added = { id, name: unusedName(structures, `Structure ${id}`), colour: unusedColour(structures) };
  drawing.edit({ structures: [...structures, added] });
  rename(drawing, structures.length + 1);
}

/** The change that takes on labels from a file. One of its structures that has no name keeps ours for that id. */
export function takenLabels(drawing, theirs, voxels) {
  const structures = [];
  for (const one of theirs) {
    const own = one.name === `label ${one.id}` && drawing.structures.find(({ id }) => id === one.id) || one;
    structures.push({ ...own, name: unusedName(structures, own.name) });
  }
  return { ...drawing.difference(voxels), structures, filled: [] };
}

async function remove(drawing, number) {
  const { id, name } = drawing.structures[number - 1], isDrawn = drawing.voxels.includes(number);
  const change = {
    ...drawing.difference(drawing.voxels.map((value) => value === number ? 0 : value - (value > number))),
    structures: drawing.structures.filter((one) => one.id !== id),
    filled: drawing.filled.filter(([own]) => own !== id),
  };
  if (isDrawn && !await host.mayChangeLabels()) return;
  drawing.edit(change);
  if (isDrawn) tell(`${name} was removed, with its labels. Undo brings it back.`);
}

async function change(drawing, number, key, input) {
  const structure = drawing.structures[number - 1];
  const value = key === "id" ? input.valueAsNumber : input.value.trim().replace(/\s+/g, " ");
  if (value === structure[key]) return;
  const isTaken = key !== "colour" && drawing.structures.some((one) => one[key] === value);
  const isValid = value && !isTaken && input.checkValidity();
  if (!isValid) {
    const wanted = key === "id" ? "an id of its own: a whole number from 1 up" : "a name of its own";
    tell(`Each structure needs ${wanted}.`);
  }
  if (!isValid || (key === "id" && drawing.voxels.includes(number) && !await host.mayChangeLabels())) {
    input.value = structure[key];
    return;
  }
  drawing.edit({
    structures: drawing.structures.with(number - 1, { ...structure, [key]: value }),
    filled: drawing.filled.map(([id, ...slice]) => [key === "id" && id === structure.id ? value : id, ...slice]),
  });
}

function field(drawing, number, key, properties) {
  const input = element("input", { ...properties, value: drawing.structures[number - 1][key] });
  input.onchange = () => change(drawing, number, key, input);
  input.onkeydown = (event) => {
    if (event.key === "Escape") input.value = drawing.structures[number - 1][key];
    if (key !== "colour" && ["Enter", "Escape"].includes(event.key)) $("#overlay").focus();
  };
  return input;
}

export function rename(drawing, number) {
  if (drawing.kind !== "atlas" || !number) return;
  editing = number;
  host.choose(number);
  $("#structures").replaceChildren(...drawing.structures.map((_, at) => row(drawing, at + 1)));
  host.choose(number);
  $("#structures [type=text]").select();
}

function row(drawing, number) {
  const { id, name } = drawing.structures[number - 1], isAtlas = drawing.kind === "atlas";
  const colour = field(drawing, number, "colour", { type: "color", ariaLabel: "Colour", disabled: !isAtlas });
  if (number === editing) {
    const limits = { min: 1, max: LARGEST_ID, title: "Its id in the label maps" };
    const fields = [
      field(drawing, number, "name", { type: "text", ariaLabel: "Name" }),
      field(drawing, number, "id", { type: "number", ariaLabel: "Id", ...limits }),
    ];
    const item = element("li", {}, colour, ...fields);
    item.addEventListener(
      "focusout",
      (event) => item.contains(event.relatedTarget) || stopEditing(drawing, item, number),
    );
    return item;
  }
  const button = (ariaLabel, onclick, sign) =>
    element("button", { className: "quiet", title: ariaLabel, ariaLabel, onclick }, sign);
  const choice = element("button", { className: "name", title: `${name} (id ${id})` }, name);
  choice.ondblclick = () => rename(drawing, number);
  const tools = [
    button(`Rename ${name}`, () => rename(drawing, number), "✎"),
    button(`Remove ${name}`, () => remove(drawing, number), "×"),
  ];
  const onclick = (event) => event.target.matches(".quiet") || host.choose(number);
  return element("li", { onclick }, colour, choice, element("output"), ...isAtlas ? tools : []);
}

/** Only this row is made again, so that a click on another still lands. */
function stopEditing(drawing, item, number) {
  setTimeout(() => {
    if (!item.isConnected || item.contains(document.activeElement)) return;
    editing = 0;
    item.replaceWith(row(drawing, number));
    host.refresh();
  });
}

/** Rows are made again only if the structures have changed, and the focus stays. `before` has an earlier run's sizes. */
export function showStructures(drawing, sizes, before) {
  const wanted = drawing.address + JSON.stringify(drawing.structures), list = $("#structures");
  if (wanted !== listed && !(editing && list.children.length === drawing.structures.length)) {
    const focused = $$("#structures :is(input, button)").indexOf(document.activeElement);
    editing = 0;
    list.replaceChildren(...drawing.structures.map((_, at) => row(drawing, at + 1)));
    $$("#structures :is(input, button)")[focused]?.focus();
  }
  listed = wanted;
  [...list.children].forEach((item, at) => {
    const [now, then] = [sizes[at + 1], before?.[at + 1]], output = item.querySelector("output");
    if (!output) return;
    const growth = then ? Math.round(100 * (now / then - 1)) : 0;
    output.textContent = volumeText(now * drawing.voxel_mm3) +
      (growth ? ` (${growth > 0 ? "+" : "−"}${Math.abs(growth)}%)` : "");
    output.title = growth ? "The percentage is the change from the earlier run's uncorrected prediction" : "";
  });
  $("#structures-note").textContent = drawing.structures.length ? "" : "Add each structure that you want, and name it.";
}

export function clearStructures() {
  [listed, editing] = ["", 0];
  $("#structures").replaceChildren();
  $("#structures-note").textContent = "";
}

/** `editor` has `choose`, `refresh` and `mayChangeLabels`. */
export function startStructures(editor) {
  host = editor;
}
