// The list of scans. Every step has the same.

import { scanAddress } from "./api.js";
import { $, $$, element } from "./dom.js";

export const hasResult = (row) => row?.quality !== undefined;
const STATES = {
  "left out": ["Left out", ""],
  "not segmented": ["Failed", "bad"],
  "not counted": ["Its correction cannot be read", "bad"],
  "file deleted": ["Its file is gone", "bad"],
  "copy": ["A copy of another scan", ""],
};
const buttons = new Map(); // by name

/** A row's few words, and their colour. */
function summary(row, step) {
  if (row.state in STATES) return STATES[row.state];
  if (row.gone) return STATES["file deleted"];
  if (step === "label") return [row.note ?? "", "good"];
  if (!hasResult(row)) return ["Not segmented yet", "warn"];
  if (row.mark) return ["Right", "good"];
  const words = [
    row.edited
      ? "Corrected"
      : row.atlas
      ? "Atlas, as predicted"
      : row.reason
      ? "Check this"
      : row.estimate !== null
      ? `Estimated Dice ${row.estimate.toFixed(2)}`
      : `Quality ${row.quality.toFixed(2)}`,
  ];
  if (row.kept !== null) words.push(`${Math.round(100 * (1 - row.kept))}% changed`);
  return [words.join(", "), row.edited ? "good" : row.reason ? "warn" : ""];
}

function item(name, onOpen) {
  // A long name wraps between its parts, as names in BIDS differ only in the middle.
  const parts = name.split(/(?<=_)/).flatMap((part) => [part, element("wbr")]);
  const words = element("span", {}, element("b", {}, ...parts), element("small"));
  const picture = element("img", { loading: "lazy", alt: "" });
  picture.onload = picture.onerror = (event) => picture.style.visibility = event.type === "load" ? "" : "hidden";
  buttons.set(name, element("button", { title: name, onclick: () => onOpen(name) }, picture, words));
  return element("li", {}, buttons.get(name));
}

/** Unless the list is made `afresh`, the scans that it has keep their places, and so does a reviewer. */
export function listScans(rows, step, onOpen, afresh = false) {
  const names = new Set(rows.map((row) => row.name));
  for (const [name, button] of buttons) {
    if (afresh || !names.has(name)) button.parentNode.remove(), buttons.delete(name);
  }
  $("#scans").append(...rows.filter((row) => !buttons.has(row.name)).map((row) => item(row.name, onOpen)));
  for (const row of rows) {
    const [textContent, className] = summary(row, step), button = buttons.get(row.name);
    const part = step === "review" && hasResult(row) ? "picture" : "thumbnail";
    const src = row.gone || row.state === "not segmented" ? "data:," : scanAddress(row.name, part);
    Object.assign(button.querySelector("small"), { textContent, className });
    if (button.firstChild.getAttribute("src") !== src) button.firstChild.src = src;
  }
  search();
}

/** The name of the scan that is listed next to one, in a `direction` of 1 or -1. */
export function neighbour(name, direction) {
  const names = $$("#scans li:not([hidden]) button").map((button) => button.title);
  return names[names.indexOf(name) + direction];
}

export function highlight(name) {
  for (const button of $$("#scans [aria-current]")) button.ariaCurrent = null;
  if (!buttons.has(name)) return;
  buttons.get(name).ariaCurrent = true;
  buttons.get(name).scrollIntoView({ block: "nearest" });
}

export function search() {
  const wanted = $("#search").value.toLowerCase();
  for (const [name, button] of buttons) button.parentNode.hidden = !name.toLowerCase().includes(wanted);
}
