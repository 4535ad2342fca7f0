// The four steps, and the way from one to the next.

import { CONFLICT, json, scanAddress } from "./api.js";
import { $, $$, ask, counted, sentence, tell } from "./dom.js";
import { closeScan, open, openScan, startEditor, veil } from "./editor.js";
import { startKeys } from "./keys.js";
import { isRunning, showProgress, showResults } from "./progress.js";
import { describe, highlight, listScans, search } from "./scans.js";

const POLL_MS = 1000;
let study, job, step, rows = [], current = null;

function showButtons() {
  const teaching = rows.filter((row) => row.mark !== "left out" && !row.atlas && (row.edited || row.mark)).length;
  $("#train").disabled = isRunning(job) || !open.drawing || !open.counts.count;
  $("#improve").disabled = isRunning(job) || !teaching;
  $("#improve").textContent = teaching ? `Improve with ${counted(teaching, "scan")}` : "Correct a scan to improve";
  for (const button of $$("[data-mark]")) button.ariaPressed = button.dataset.mark === current?.mark;
  for (const button of $$("nav button")) {
    button.ariaCurrent = button.dataset.go === step;
    button.disabled = ["review", "results"].includes(button.dataset.go) && !study.predicted;
  }
  showProgress(study, job);
  showResults(study, job);
}

function onDrawing() {
  const { drawing, counts } = open;
  if (current?.name === drawing.name) {
    if (step === "label") current.note = counts.count ? "Labelled" : current.note;
    else current.edited ||= drawing.canUndo;
    current.frame = drawing.frame;
    describe(current);
  }
  showButtons();
}

function showFlag(text) {
  Object.assign($("#flag"), { hidden: !text, textContent: text });
}

async function show(row) {
  current = row;
  highlight(row);
  history.replaceState(null, "", `#${new URLSearchParams({ step, ...row && { scan: row.name } })}`);
  const isResult = row?.quality !== undefined, hasEarlier = isResult && row.kept !== null;
  $("#scan-name").textContent = row?.name ?? "";
  $("#compare").hidden = !hasEarlier;
  $("#picture").src = $("#large img").src = isResult ? scanAddress(row.name, "picture") : "data:,";
  $("#advise").hidden = Boolean(row) || step !== "label";
  showFlag(
    isResult
      ? [study.warning, row.reason && `${row.reason}.`, ...row.warnings].filter(Boolean).map(sentence).join(" ")
      : "",
  );
  if (row && !row.failed) await openScan(row.name, step === "label" ? "atlas" : "prediction", hasEarlier, row.frame);
  else if (await closeScan()) {
    if (row) veil(`${row.name} has no result`, row.reason);
    else if (step === "review") veil("No scan has a result yet", "Go to Train, and segment the scans.");
    else {veil(
        "Label one scan, and StyleSeg segments the others",
        "A typical scan teaches best. Take our advice, or pick one on the left.",
      );}
  }
  showButtons();
}

async function go(next, name = undefined) {
  await open.drawing?.saved();
  [study, job] = await Promise.all([json("/api/study"), json("/api/job")]);
  step = next;
  tell("");
  if (step === "label") {
    rows = study.scans.map((name) => {
      const drawn = study.drawn.find((one) => one.name === name);
      return { name, note: drawn ? "Labelled" : "", frame: drawn?.frame };
    });
  } else rows = step === "review" ? await json("/api/results") : [];
  document.body.dataset.step = step;
  const flagged = rows.filter((row) => row.reason).length;
  $("#list-note").textContent = counted(rows.length, "scan") +
    (step === "review" ? `, worst first. ${flagged} flagged` : "");
  listScans(rows, show);
  showButtons();
  const wanted = name ??
    (step === "label" ? study.drawn[0]?.name : rows.find((row) => !row.failed && !row.mark)?.name ?? rows[0]?.name);
  if (step === "results" && !isRunning(job)) job = await json("/api/job", "POST", { kind: "predict" });
  await show(rows.find((row) => row.name === wanted) ?? null);
}

function nextScan(direction) {
  const listed = rows.filter((row) => !row.node.parentNode.hidden), next = listed[listed.indexOf(current) + direction];
  if (next) show(next);
}

async function start(kind, details = {}, query = "") {
  await open.drawing?.saved();
  await json(`/api/job${query}`, "POST", { kind, ...details });
  await go("train");
}

async function train() {
  const blank = open.drawing.structures.filter((_, at) => !open.counts.sizes[at + 1]).map((one) => one.name);
  if (
    blank.length &&
    await ask("Some structures have no labels", `These will not be learned: ${blank.join(", ")}.`, [
        "Go back",
        "Train",
      ]) !== 1
  ) return;
  const text = `That replaces the run in ${study.runs[0]}. To build on it, correct its results instead.`;
  if (study.runs.length && await ask("Train from nothing?", text, ["Go back", "Replace it"]) !== 1) return;
  await start("train", { atlas: current.name }, `?frame=${open.drawing.frame}`);
}

async function advise() {
  $("#advise").hidden = true;
  veil("Comparing the scans…", "This can take a minute.");
  const { name, telling } = await json("/api/advice", "POST").catch((error) => {
    if (!current) veil("The scans cannot be compared", error.message);
    return {};
  });
  const row = step === "label" && rows.find((one) => one.name === name);
  if (!row) return;
  row.note ||= "Suggested";
  describe(row);
  if (current) return;
  await show(row);
  if (!telling) {
    tell("These scans hardly align, so the advice is weak. If this one's organ is cut off or unusual, take another.");
  }
}

async function mark(wanted) {
  const row = current, { drawing } = open, mark = row.mark === wanted ? "" : wanted;
  await drawing.saved();
  try {
    await json(scanAddress(row.name, "mark"), "PUT", { mark, version: drawing.version });
  } catch (error) {
    if (error.status !== CONFLICT) throw error;
    await show(row);
    return tell("These labels were changed elsewhere, and are now loaded again. Look at them before you mark them.");
  }
  row.mark = mark;
  describe(row);
  showButtons();
}

async function poll() {
  if (isRunning(job)) {
    try {
      const latest = await json("/api/job");
      [study, job] = [await json("/api/study"), latest];
      showButtons();
      if (step === "review" && !isRunning(job)) await go(step, current?.name);
    } catch (error) {
      tell(error.message);
    }
  }
  setTimeout(poll, POLL_MS);
}

addEventListener("unhandledrejection", (event) => tell(event.reason.message));
$("#message button").onclick = () => tell("");
for (const button of $$("[data-go]")) button.onclick = () => go(button.dataset.go);
for (const button of $$("[data-mark]")) button.onclick = () => mark(button.dataset.mark);
$("#search").oninput = search;
$("#advise").onclick = advise;
$("#train").onclick = train;
$("#improve").onclick = () => start("improve");
$("#resume").onclick = () => start("resume");
$("#stop").onclick = () => json("/api/job", "DELETE");
$("#next").onclick = () => nextScan(1);
$("#enlarge").onclick = () => $("#large").showModal();
startKeys(nextScan);

[study, job] = await Promise.all([json("/api/study"), json("/api/job")]);
$("#title").textContent = study.title;
await startEditor(onDrawing).catch(() => {
  veil(
    "This browser cannot show scans",
    "The viewer needs WebGL 2. Switch it on, or take a recent Chrome, Edge, Firefox or Safari.",
  );
  throw new Error("The viewer needs WebGL 2.");
});
const asked = new URLSearchParams(location.hash.slice(1));
const usual = isRunning(job) || study.unfinished
  ? "train"
  : study.predicted
  ? "review"
  : study.trained
  ? "train"
  : "label";
const possible = ["label", "train", ...study.predicted ? ["review", "results"] : []];
poll();
await go(possible.includes(asked.get("step")) ? asked.get("step") : usual, asked.get("scan") ?? undefined);
