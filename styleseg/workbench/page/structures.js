// The list of structures. In an atlas they can be named, numbered and coloured; in a prediction they are the run's.

import { $, ask, element, tell } from "./dom.js";

const MOST = 255, LARGEST_ID = 999_999_999;
const COLOURS = [
  "#ff5f57",
  "#35d07f",
  "#4d9fff",
  "#ffd23f",
  "#c77dff",
  "#2ee6e6",
  "#ff9f43",
  "#ff7ac6",
  "#a3d949",
  "#b08968",
];

const millilitres = (mm3) => `${(mm3 / 1000).toLocaleString("en", { maximumSignificantDigits: 3 })} ml`;

function unusedName(structures, wanted) {
  let name = wanted;
  for (let number = 2; structures.some((one) => one.name === name); number++) name = `${wanted} ${number}`;
  return name;
}

export function addStructure(drawing) {
  const { structures } = drawing, id = Math.max(0, ...structures.map((one) => one.id)) + 1;
  if (structures.length >= MOST) return tell(`The workbench draws up to ${MOST} structures.`);
  structures.push({
    id,
    name: unusedName(structures, `Structure ${id}`),
    colour: COLOURS[structures.length % COLOURS.length],
  });
  drawing.touch();
}

/** Take on labels from elsewhere. A structure that has the id of one of ours is that one, under its new name if any. */
export function takeLabels(drawing, structures, voxels) {
  const ours = drawing.structures;
  if (new Set([...ours, ...structures].map((one) => one.id)).size > MOST) {
    return tell("Those are too many structures. Remove some first.");
  }
  const numbers = structures.map((theirs) => {
    let own = ours.find((one) => one.id === theirs.id);
    if (own && theirs.name === `label ${theirs.id}`) return ours.indexOf(own) + 1;
    if (!own) ours.push(own = {});
    Object.assign(own, theirs, { name: unusedName(ours.filter((one) => one !== own), theirs.name) });
    return ours.indexOf(own) + 1;
  });
  drawing.edit(voxels.map((value) => value && numbers[value - 1]));
  drawing.touch();
}

async function remove(drawing, number) {
  const { name } = drawing.structures[number - 1];
  const isDrawn = drawing.voxels.includes(number);
  if (
    isDrawn &&
    await ask(`Remove ${name}?`, "Its labels go too, and this cannot be undone.", ["Keep it", "Remove it"]) !== 1
  ) return;
  drawing.structures.splice(number - 1, 1);
  drawing.voxels = drawing.voxels.map((value) => value === number ? 0 : value - (value > number));
  drawing.forget();
  drawing.touch();
}

function field(drawing, structure, key, properties) {
  const input = element("input", { ...properties, value: structure[key], disabled: drawing.kind !== "atlas" });
  input.onchange = () => {
    const value = key === "id" ? input.valueAsNumber : input.value.trim().replace(/\s+/g, " ");
    const isTaken = key !== "colour" && drawing.structures.some((one) => one !== structure && one[key] === value);
    if (!value || isTaken || !input.checkValidity()) {
      input.value = structure[key];
      return tell("Each structure needs a name of its own, and a whole number of its own from 1 up.");
    }
    structure[key] = value;
    drawing.touch();
  };
  input.onkeydown = (event) => event.key === "Enter" && input.blur();
  return input;
}

/** `choose` is called with a structure's number. */
export function listStructures(drawing, choose) {
  $("#structures").replaceChildren(...drawing.structures.map((structure, at) => {
    const row = element(
      "li",
      { onpointerdown: () => choose(at + 1), title: `${structure.name} (${structure.id})` },
      field(drawing, structure, "colour", { type: "color", ariaLabel: "Colour" }),
      field(drawing, structure, "name", { type: "text", ariaLabel: "Name" }),
    );
    if (drawing.kind !== "atlas") row.append(element("output"));
    else {
      row.append(
        field(drawing, structure, "id", {
          type: "number",
          min: 1,
          max: LARGEST_ID,
          ariaLabel: "Id",
          title: "Its id in the label maps",
        }),
        element("button", { className: "quiet", ariaLabel: "Remove", onclick: () => remove(drawing, at + 1) }, "×"),
      );
    }
    return row;
  }));
  $("#structures-note").textContent = drawing.structures.length ? "" : "Add each structure that you want, and name it.";
}

/** `before` has the earlier run's sizes, if there was one. */
export function showVolumes(drawing, sizes, before) {
  $("#structures").querySelectorAll("output").forEach((output, at) => {
    const [now, then] = [sizes[at + 1], before?.[at + 1]];
    const change = then ? ` (${now >= then ? "+" : "−"}${Math.abs(100 * (now / then - 1)).toFixed(0)}%)` : "";
    output.textContent = millilitres(now * drawing.voxel_mm3) + change;
  });
}
