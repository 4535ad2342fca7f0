// The four steps, and the way from one to the next.

import { CONFLICT, json, scanAddress, server } from "./api.js";
import { gapsOf } from "./census.js";
import { $, $$, ask, counted, disable, resolved, sentence, some, tell } from "./dom.js";
import { drafts } from "./drafts.js";
import { closeScan, open, openScan, startEditor, veil } from "./editor.js";
import { showGroups } from "./groups.js";
import { startKeys } from "./keys.js";
import { showNotices } from "./notices.js";
import { isPending, isRunning, showProgress, showResults } from "./progress.js";
import { hasResult, highlight, listScans, neighbour, search } from "./scans.js";
import { largeAxis } from "./view.js";

const POLL_MS = 1000, POLLS_A_LOOK = 10; // The study's folders are looked at less often than its job.
const BUSY = "A job is running. Wait for it, or stop it in the step Train.";
let study, job, step, current = null, suggested = null, shownRun = null, mayEndTraining = false, asked = 0;
// While a step waits for the server, the user can choose another step or a scan. The latest choice wins.
let stepsChosen = 0, scansChosen = 0, looking;

const rowOf = (name) => study.rows.find((row) => row.name === name);
const drawnOf = (name) => study.drawn.find((one) => one.name === name);
const teaching = () => study.rows.filter((row) => row.state === "counted" && row.reviewed && !row.atlas).length;

function whyNotTrain() {
  if (isRunning(job) || study.elsewhere) return BUSY;
  if (step === "label") {
    return !open.drawing ? "Open a scan, and label it." : open.counts.count ? "" : "Draw a structure first.";
  }
  if (study.has_new_labels) return "The atlas's labels have changed. Train again in the step Label.";
  return teaching() ? "" : "Correct a scan, or mark one as right, and the model can learn from it.";
}

function showList(afresh = false) {
  const noteOf = (name) => drawnOf(name) ? "Labelled" : name === suggested ? "Suggested" : "";
  const rows = step === "label" ? study.scans.map((name) => ({ ...rowOf(name), note: noteOf(name) })) : study.rows;
  const flagged = rows.filter((row) => row.reason).length;
  $("#list-note").textContent = counted(rows.length, "scan") +
    (step === "review" ? `, probably worst first. ${flagged} flagged` : "");
  if (["label", "review"].includes(step)) listScans(rows, step, choose, afresh);
}

function showButtons() {
  const why = whyNotTrain(), row = rowOf(current);
  for (const button of $$("#train, #improve")) disable(button, why);
  $("#why").textContent = why;
  $("#thorough small").textContent = `up to ${study.thorough_minutes} minutes`;
  $("#train").textContent = study.brought ? "Train…" : "Train on this scan";
  $("#improve").textContent = teaching() ? `Improve with ${counted(teaching(), "scan")}` : "Improve";
  disable($("#withdraw"), row?.reviewed ? "" : "This scan has no correction");
  for (const button of $$("[data-mark]")) button.ariaPressed = button.dataset.mark === row?.mark;
  for (const button of $$("nav button")) {
    button.ariaCurrent = button.dataset.go === step;
    button.ariaDisabled = !isPossible(button.dataset.go);
  }
  showProgress(study, job, (run) => start("predict", { run }));
  showResults(study, job);
  showNotices(study, job, step === "review" && Boolean(row) && row.run !== shownRun, actions);
}

async function load(turn) {
  const latest = await json("/api/job"), answer = await json("/api/study");
  if (turn !== asked) return await looking;
  [study, job] = [answer, latest];
  if (step) showList(), showButtons();
}

/** Nothing in the viewer changes, so this may happen while the user draws. */
async function look() {
  await (looking = load(++asked));
  if (open.drawing && !open.drawing.isUnsaved && !rowOf(open.drawing.name)) await followRename(open.drawing);
}

async function followRename(drawing) {
  const name = await drawing.presentName().catch(() => null);
  if (drawing === open.drawing) await show(name, drawing.frame);
}

/** What can be done about a scan that cannot be shown. */
function remedies(row, hasFailed = false) {
  const isLeftOut = row.mark === "left out";
  if (row.gone) return [["Remove it from the study", () => actions.remove([row.name])]];
  if (row.state === "copy") return [];
  const maySegment = step === "review" && !isLeftOut && !hasFailed && !isRunning(job);
  return [
    row.state === "not counted" && ["Back to the prediction", withdraw],
    maySegment && !hasResult(row) && [row.cause ? "Try it again" : "Segment it", actions.segment],
    [isLeftOut ? "Take it back in" : "Leave it out", () => mark("left out").then(() => showAgain(row.name))],
  ].filter(Boolean);
}

function showPlaceholder(row) {
  if (row) {
    const title = row.gone ? `The file of ${row.name} is gone` : `${row.name} has no result`;
    veil(
      title,
      row.cause || (row.gone ? "Put the file back, or remove the scan." : "It is not segmented yet."),
      remedies(row),
    );
  } else if (step === "review") veil("Choose a scan on the left");
  else {
    const text = "A typical scan gives the best results. Let StyleSeg suggest one, or choose one on the left.";
    veil("Label one scan, and StyleSeg segments the others", text, [["Suggest a scan to label", advise], [
      "Start from an atlas that I have",
      bring,
    ]]);
  }
}

async function show(name, frame = undefined) {
  const row = rowOf(name), isResult = step === "review" && hasResult(row), hasEarlier = isResult && row.kept !== null;
  [current, shownRun] = [row?.name ?? null, row?.run];
  highlight(current);
  history.replaceState(null, "", `#${new URLSearchParams({ step, ...row && { scan: name } })}`);
  $("#scan-name").textContent = current ?? "";
  $("#compare").hidden = !hasEarlier;
  $("#enlarge").hidden = !isResult || row.gone;
  $("#picture").src = $("#large img").src = isResult && !row.gone ? scanAddress(name, "picture") : "data:,";
  const doubts = isResult ? [study.warning, row.reason && `${row.reason}.`, ...row.warnings].filter(Boolean) : [];
  Object.assign($("#flag"), { hidden: !doubts.length, textContent: doubts.map(sentence).join(" ") });
  if (row && !row.gone && step === "label") await openScan(name, "atlas", false, frame ?? drawnOf(name)?.frame);
  else if (isResult && !row.gone) await openScan(name, "prediction", hasEarlier, frame);
  else if (await closeScan()) showPlaceholder(row);
  showButtons();
}

const isPossible = (one) => ["label", "train", ...study.predicted ? ["review", "results"] : []].includes(one);

/** Each step has an entry in the browser's history, unless it is the browser that `isReturning` to it. */
async function go(next, { scan, frame, isReturning = false } = {}) {
  const turn = ++stepsChosen, chosenBefore = scansChosen;
  await open.drawing?.saved();
  await look();
  if (turn !== stepsChosen) return;
  if (scansChosen !== chosenBefore) [scan, frame] = [current, undefined];
  if (!isPossible(next)) return tell("There are no results yet. Label a scan, and train on it.");
  if (next !== step && step && !isReturning) history.pushState(null, "");
  document.body.dataset.step = step = next;
  showList(true);
  const unmarked = study.rows.find((row) => hasResult(row) && !row.mark && !row.gone) ?? study.rows[0];
  const usual = { label: study.drawn[0]?.name, review: unmarked?.name }[step];
  await show(rowOf(scan) ? scan : usual ?? null, frame);
  if (step === "results") await showGroups(namesOf((row) => row.state === "counted").sort());
}

function choose(name) {
  scansChosen++;
  show(name);
}

/** The user may have gone on to another scan meanwhile. */
const showAgain = (name) => name === current && show(name);

function nextScan(direction) {
  const name = neighbour(current, direction);
  if (name) choose(name);
}

async function start(kind, details = {}, query = "") {
  await open.drawing?.saved();
  await json(`/api/job${query}`, "POST", { kind, ...details });
  mayEndTraining = false;
  await go("train");
}

const confirmed = async (title, text, answer) => await ask(title, text, ["Go back", answer]) === 1;

async function mayReplacePaused() {
  const text = "A paused training has not finished. A new one takes its place, and starts from the beginning.";
  return !study.unfinished || study.outdated || await confirmed("End the paused training?", text, "End it");
}

/** The labels that an unfinished training learns from must stay as they are, or it cannot go on. */
async function mayChangeLabels() {
  const isInUse = step === "label" && study.unfinished && !study.outdated && study.plan.atlases.includes(current);
  if (!isInUse || mayEndTraining) return true;
  const text = isRunning(job)
    ? "The running training learns from these labels. If you change them, its results will be out of date."
    : "The paused training learns from these labels. If you change them, it cannot go on, and you must train again.";
  return mayEndTraining = await confirmed("Change the labels that are being learned?", text, "Change them");
}

async function mayTrainAgain() {
  const reviewed = study.rows.filter((row) => row.reviewed).length;
  const text =
    "A new model is trained on these labels. The present run and its results stay, and you can go back to them." +
    (reviewed
      ? ` You have reviewed ${
        counted(reviewed, "scan")
      }. If the labels have changed, you then choose whether to keep those corrections or to withdraw them.`
      : "");
  return (!study.trained || await confirmed("Train again from the beginning?", text, "Train again")) &&
    await mayReplacePaused();
}

const effort = () => ({ thorough: $("#thorough").ariaPressed === "true" });

async function train() {
  if (!study.brought) return await trainOnDrawing();
  const text =
    "The atlas's own labels are exact, so they usually give the better model. The labels that were carried " +
    `to ${current} are only a quick estimate. Train on those if you have corrected them, or changed the structures.`;
  const answer = await ask("Which labels should be learned?", text, ["Go back", "This scan's", "The atlas's own"]);
  if (answer === 1) await trainOnDrawing();
  if (answer === 2 && await mayTrainAgain()) await start("train on brought", effort());
}

async function trainOnDrawing() {
  const { drawing, counts } = open, blank = drawing.structures.filter((_, at) => !counts.sizes[at + 1]);
  const names = blank.map((one) => one.name).join(", ");
  if (names && !await confirmed("Some structures have no labels", `These will not be learned: ${names}.`, "Train")) {
    return;
  }
  const gaps = gapsOf(counts, drawing.filled[0]?.[1] ?? largeAxis());
  const unfilled = `Slices ${some(gaps, 8)} are blank, but lie between labelled slices of the same structure. ` +
    'If the structure is there too, go back and press "Fill between slices".';
  if (gaps.length && !await confirmed("Some slices are not filled in", unfilled, "Train")) return;
  if (await mayTrainAgain()) await start("train", { atlas: current, ...effort() }, `?frame=${drawing.frame}`);
}

async function advise() {
  veil("Comparing the scans…", "This can take a minute.");
  const { name, telling } = await json("/api/advice", "POST").catch((error) => {
    if (!current) veil("The scans cannot be compared", error.message);
    return {};
  });
  suggested = name;
  showList();
  if (current || !name || step !== "label") return;
  await show(name);
  if (!telling) {
    tell(
      "These scans align poorly, so the suggestion is weak. If this one's organ is cut off or unusual, choose another.",
    );
  }
}

async function bring() {
  await show(study.rows.find((row) => !row.gone && !row.cause)?.name ?? study.scans[0]);
  if (open.drawing) $("#bring").click();
}

/** Pressing a mark again takes it back. */
async function mark(wanted) {
  const row = rowOf(current), { drawing } = open;
  await drawing?.saved();
  try {
    const sent = { mark: row.mark === wanted ? "" : wanted, version: drawing?.version };
    row.mark = (await json(scanAddress(row.name, "mark"), "PUT", sent)).mark;
  } catch (error) {
    if (error.status !== CONFLICT) throw error;
    await look();
    await showAgain(row.name);
    return tell("These labels have changed, and are now loaded again. Look at them before you mark them.");
  }
  if (drawing && drawing === open.drawing && !drawing.isUnsaved) await drawing.reload();
  await look();
}

async function withdraw() {
  const { drawing } = open, name = current;
  await drawing?.saved();
  await json(scanAddress(name, "correction"), "DELETE");
  await look();
  if (name !== current) return;
  await (drawing && drawing === open.drawing ? drawing.reload() : show(name));
  tell("This is the plain prediction again. A copy of your correction is kept in the folder .styleseg/saved.");
}

async function settleOlder(keep) {
  await open.drawing?.saved();
  await json("/api/older-corrections", "PUT", { keep });
  await look();
  if (step === "review") await show(current);
}

const namesOf = (test) => study.rows.filter(test).map((row) => row.name);
const actions = {
  segment: () => start("predict"),
  takeNames: () => json("/api/names", "PUT", {}).then(() => go(step, { scan: current })),
  reopen: () => show(current),
  keep: () => settleOlder(true),
  withdraw: () => settleOlder(false),
  async remove(names = namesOf((row) => row.gone)) {
    for (const name of names) await json(`/api/scans/${encodeURIComponent(name)}`, "DELETE");
    await look();
    if (names.includes(current)) await show(null);
  },
  async leaveOut() {
    for (const name of namesOf((row) => !row.gone && row.state === "not segmented")) {
      await json(scanAddress(name, "mark"), "PUT", { mark: "left out" });
    }
    await look();
  },
};

function complain(error) {
  tell(error.message, error.isUnreachable ? "server" : "");
}

async function poll(count = 1) {
  try {
    const before = job, wasRunning = isRunning(job);
    if (wasRunning) job = await json("/api/job"), showButtons();
    const hasMovedOn = wasRunning && (job.state !== before.state || job.number !== before.number);
    if (hasMovedOn || (count % POLLS_A_LOOK === 0 && !document.hidden)) await look();
  } catch (error) {
    complain(error);
  }
  setTimeout(poll, POLL_MS, count + 1);
}

function place() {
  const hash = new URLSearchParams(location.hash.slice(1));
  return { wanted: hash.get("step"), scan: hash.get("scan") ?? undefined };
}

addEventListener("unhandledrejection", (event) => {
  if (event.reason.status || event.reason.isUnreachable) event.preventDefault(); // That is no fault of the page's.
  complain(event.reason);
});
for (const action of ["pointerdown", "keydown"]) {
  addEventListener(action, (event) => event.target.closest?.("#message") || resolved(), { capture: true });
}
addEventListener("popstate", () => go(place().wanted ?? "label", { scan: place().scan, isReturning: true }));
addEventListener("focus", () => study && look());
server.addEventListener("answered", () => resolved("server"));
$("#message button").onclick = () => tell("");
for (const button of $$("[data-go]")) button.onclick = () => go(button.dataset.go);
for (const button of $$("[data-mark]")) button.onclick = () => mark(button.dataset.mark);
$("#search").oninput = search;
for (const button of $$("#effort button")) {
  button.onclick = () => $$("#effort button").forEach((one) => one.ariaPressed = one === button);
}
$("#train").onclick = train;
$("#improve").onclick = async () => await mayReplacePaused() && start("improve");
$("#withdraw").onclick = withdraw;
$("#resume").onclick = () => start("resume");
$("#stop").onclick = async () => (job = await json("/api/job", "DELETE"), showButtons());
$("#discard").onclick = async () => {
  const text = "What it has learned so far is deleted. Your labels, your corrections and any finished run stay.";
  if (await confirmed("Give up this training?", text, "Give it up")) await json("/api/training", "DELETE").then(look);
};
$("#next").onclick = () => nextScan(1);
$("#enlarge").onclick = () => $("#large").showModal();
startKeys(nextScan);

await look();
server.study = study.id;
$("#title").textContent = study.title;
await startEditor({
  changed: () => showButtons(),
  saved: () => look().catch(complain),
  failed: (error) =>
    veil(`${current} cannot be shown`, error.message, rowOf(current) ? remedies(rowOf(current), true) : []),
  mayChangeLabels,
}).catch(() => {
  const text = "The viewer needs WebGL 2. Switch it on, or use a recent Chrome, Edge, Firefox or Safari.";
  veil("This browser cannot show scans", text);
  throw new Error("The viewer needs WebGL 2.");
});
poll();
const draft = drafts().find((one) => rowOf(one.name)), { wanted, scan } = place();
const isTraining = isRunning(job) || isPending(study) || (study.trained && !study.predicted);
if (draft) await go(draft.kind === "atlas" ? "label" : "review", { scan: draft.name, frame: draft.frame });
else await go(isPossible(wanted) ? wanted : isTraining ? "train" : study.predicted ? "review" : "label", { scan });
