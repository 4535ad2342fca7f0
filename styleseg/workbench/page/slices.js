// The strip of slices under the viewer, and which of them were drawn, filled in or reviewed.

import { stridesOf } from "./census.js";
import { $, element, some } from "./dom.js";
import * as viewer from "./viewer.js";

const PLANES = ["sagittal", "coronal", "axial"];
const TITLES = {
  drawn: "drawn by you",
  filled: "filled in",
  reviewed: "counts as reviewed",
  labelled: "as predicted",
  "": "no labels",
};

/** Gives a test of whether a structure, by its number, was only filled in at a place among the voxels. */
export function fillTest(drawing) {
  const numbers = new Map(drawing.structures.map(({ id }, at) => [id, at + 1])), shape = viewer.shape();
  const filled = new Set(drawing.filled.map(([id, , index]) => `${numbers.get(id)} ${index}`));
  const axis = drawing.filled[0]?.[1] ?? 0, stride = stridesOf(shape)[axis];
  return (number, place) => filled.has(`${number} ${Math.floor(place / stride) % shape[axis]}`);
}

/** What a stroke on a `plane` changes besides the voxels. A filled slice that is corrected counts as drawn. */
export function afterStroke(drawing, plane, places, number) {
  if (drawing.kind !== "atlas") {
    const others = drawing.reviewed.filter(([axis, index]) => axis !== plane.axis || index !== plane.index);
    return { reviewed: [...others, [plane.axis, plane.index]] };
  }
  const axis = drawing.filled[0]?.[1] ?? 0, shape = viewer.shape(), stride = stridesOf(shape)[axis];
  const touched = new Set(places.map((place) => {
    const { id } = drawing.structures[(number || drawing.voxels[place]) - 1];
    return `${id} ${Math.floor(place / stride) % shape[axis]}`;
  }));
  return { filled: drawing.filled.filter(([id, , index]) => !touched.has(`${id} ${index}`)) };
}

function kinds(drawing, present, axis) {
  if (drawing.kind !== "atlas") {
    const reviewed = new Set(drawing.reviewed.filter(([own]) => own === axis).map(([, index]) => index));
    return present.map((numbers, at) =>
      drawing.whole || reviewed.has(at) ? "reviewed" : numbers.length ? "labelled" : ""
    );
  }
  const filled = new Set(drawing.filled.filter(([, own]) => own === axis).map(([id, , index]) => `${id} ${index}`));
  const isFilled = (number, at) => filled.has(`${drawing.structures[number - 1].id} ${at}`);
  return present.map((numbers, at) =>
    !numbers.length ? "" : numbers.every((one) => isFilled(one, at)) ? "filled" : "drawn"
  );
}

function reviewedText({ whole, reviewed, loose }) {
  if (whole) return "Reviewed: the whole scan.";
  const parts = PLANES.map((plane, axis) => {
    const numbers = reviewed.filter(([own]) => own === axis).map(([, index]) => index + 1).sort((a, b) => a - b);
    return numbers.length && `${plane} slice${numbers.length > 1 ? "s" : ""} ${some(numbers, 12)}`;
  });
  const text = [...parts.reverse(), loose && "the voxels that you changed in another viewer"].filter(Boolean).join(
    "; ",
  );
  return text ? `Reviewed: ${text}.` : "No slice is reviewed yet.";
}

export function showSlices(drawing, counts, axis) {
  const here = viewer.cursor()[axis], all = kinds(drawing, counts.present[axis], axis);
  $("#slice-number").value = `Slice ${here + 1} of ${all.length}`;
  $("#slices").replaceChildren(...all.map((kind, at) =>
    element("i", {
      className: `${kind} ${at === here ? "here" : ""}`,
      title: `Slice ${at + 1}: ${TITLES[kind]}`,
      onclick: () => viewer.step(axis, at - here),
    })
  ));
  if (drawing.kind !== "atlas") $("#reviewed").textContent = reviewedText(drawing);
}
