// In the step Results: compare groups, and make figures.

import { json, request } from "./api.js";
import { $, $$, element, sentence } from "./dom.js";

let state, drawn = 0;

/** `choices` are pairs of a value and its words. The `wanted` value is chosen, if it is among them. */
function offer(select, choices, wanted = select.value) {
  select.replaceChildren(...choices.map(([value, words]) => element("option", { value }, words)));
  if (choices.some(([value]) => value === wanted)) select.value = wanted;
}

const named = (values) => values.map((value) => [value, value]);

function showChoices(question) {
  const columns = new Map(state.groups), usual = [...columns.keys()].find((column) => /^groups?$/i.test(column));
  offer($("#by"), named([...columns.keys()]), question?.by ?? usual);
  const groups = columns.get($("#by").value) ?? [], others = state.columns.filter((one) => one !== $("#by").value);
  offer($("#reference"), named(groups), question?.groups?.[0] ?? groups[0]);
  offer($("#normalise"), [["", "Nothing"], ...named([...state.structures, ...others])], question?.normalise ?? "");
  $("#covariates").replaceChildren(...others.map((value) => {
    const checked = question?.covariates?.includes(value) ?? false;
    return element("label", {}, element("input", { type: "checkbox", value, checked }), value);
  }));
}

function showAnswer() {
  const row = (cells, tag) => element("tr", {}, ...cells.map((text) => element(tag, {}, text)));
  $("#comparison").replaceChildren(...state.rows.map((cells, at) => row(cells, at ? "td" : "th")));
  $("#compared").textContent = state.paragraph;
  $("#group-notes").replaceChildren(...state.notes.map((text) => element("li", {}, sentence(text))));
  $("#participants-name").textContent = state.source;
  $("#totals").checked = state.totals;
  $("#question-form").hidden = !state.source;
  $("#to-comparison").hidden = !state.rows.length;
}

function showFigureChoices(scans) {
  const kinds = [["outlines", "Slices with outlines"], ["overlay", "Slices with an overlay"], ["3d", "3D"]];
  offer($("#figure-kind"), [...kinds, ...state.rows.length ? [["groups", "Volumes by group"]] : []]);
  if (scans) offer($("#figure-scan"), [["", "A typical scan"], ...named(scans)]);
  offer($("#figure-structure"), [["", "All structures"], ...named(state.structures)]);
  $("#figure-scan").disabled = $("#figure-kind").value === "groups";
}

function figureAddress(ending) {
  const chosen = { scan: $("#figure-scan").value, structure: $("#figure-structure").value };
  return `/api/figures/${$("#figure-kind").value}.${ending}?${new URLSearchParams(chosen)}`;
}

function clearFigure() {
  drawn += 1;
  $("#figure").hidden = true;
  $("#figure-note").textContent = "";
  $("#figure-scan").disabled = $("#figure-kind").value === "groups";
}

async function drawFigure() {
  clearFigure();
  const turn = drawn;
  $("#figure-note").textContent = "Drawing. A 3D figure can take half a minute.";
  const picture = await request(figureAddress("png")).then((answer) => answer.blob(), (error) => error);
  if (turn !== drawn) return;
  $("#figure-note").textContent = picture instanceof Error ? sentence(picture.message) : "";
  if (picture instanceof Error) return;
  URL.revokeObjectURL($("#figure img").src);
  $("#figure img").src = URL.createObjectURL(picture);
  for (const link of $$("#figure a")) link.href = figureAddress(link.textContent.toLowerCase());
  $("#figure").hidden = false;
}

/** `scans` are the names of those that are counted. A `question` that the user is still choosing stays. */
export async function showGroups(scans, sending = json("/api/groups"), question = undefined) {
  state = await sending;
  showChoices(question ?? state.question);
  showAnswer();
  showFigureChoices(scans);
  clearFigure();
}

const chosenQuestion = () => ({
  by: $("#by").value,
  groups: [$("#reference").value],
  covariates: $$("#covariates :checked").map((box) => box.value),
  normalise: $("#normalise").value,
});

$("#take-participants").onclick = () => $("#participants").click();
$("#participants").onchange = () => {
  const [file] = $("#participants").files;
  const sending = json(`/api/participants?${new URLSearchParams({ file: file.name })}`, "POST", file);
  $("#participants").value = "";
  return showGroups(null, sending);
};
$("#totals").onchange = () =>
  showGroups(null, json("/api/totals", "PUT", { wanted: $("#totals").checked }), state.source && chosenQuestion());
$("#by").onchange = () => showChoices({ ...chosenQuestion(), groups: [] });
$("#question-form").onsubmit = (event) => {
  event.preventDefault();
  return showGroups(null, json("/api/groups", "PUT", chosenQuestion()));
};
for (const select of $$("#figure-choices select")) select.onchange = clearFigure;
$("#draw").onclick = drawFigure;
