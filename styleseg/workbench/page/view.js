// The controls that change how a scan is shown, and never its labels.

import { $, element } from "./dom.js";
import { showFootprint } from "./pointer.js";
import * as viewer from "./viewer.js";

let hiddenOpacity = 0, isContrastDue = false;

/** The large plane that the user last chose. It stays for the next scan. */
export let chosenAxis = null;
export const largeAxis = () => Number($("#plane").value);
export const contrast = () => [$("#window").valueAsNumber, $("#level").valueAsNumber];
export const areLabelsHidden = () => $("#opacity").valueAsNumber === 0;

export function slide(selector, value) {
  $(selector).value = value;
  $(selector).oninput();
}

export function toggleLabels() {
  const opacity = $("#opacity").valueAsNumber;
  slide("#opacity", opacity ? 0 : hiddenOpacity || $("#opacity").defaultValue);
  hiddenOpacity = opacity;
}

/** Shading a scan is slow, so it is done at most once a frame. */
export function setContrast(width, level) {
  [$("#window").value, $("#level").value] = [width, level];
  if (isContrastDue) return;
  isContrastDue = true;
  requestAnimationFrame(() => {
    isContrastDue = false;
    viewer.setContrast(...contrast());
  });
}

export const resetContrast = () => setContrast(1, 0.5);

export function showLayout() {
  viewer.showLarge(largeAxis(), $("#three").ariaPressed === "true");
  showFootprint();
}

async function saveView(name) {
  const href = URL.createObjectURL(await viewer.picture());
  element("a", { href, download: `${name}.png` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** `onPlane` is called when the large plane changes. */
export function startView(onPlane) {
  const showSides = () => viewer.setRadiological($("#sides").value === "radiological");
  $("#sides").value = localStorage.getItem("sides") ?? "neurological";
  $("#sides").onchange = () => (localStorage.setItem("sides", $("#sides").value), showSides(), $("#sides").blur());
  $("#opacity").oninput = () => viewer.setOpacity($("#opacity").valueAsNumber);
  $("#window").oninput = $("#level").oninput = () => setContrast(...contrast());
  $("#reset").onclick = () => (viewer.zoom(0), resetContrast());
  $("#plane").onchange = () => (chosenAxis = largeAxis(), showLayout(), onPlane(), $("#plane").blur());
  $("#three").onclick = () => ($("#three").ariaPressed = $("#three").ariaPressed !== "true", showLayout());
  $("#snapshot").onclick = () => saveView($("#scan-name").textContent);
  showSides();
  $("#opacity").oninput();
}
