// The pages that follow a training, and hand out its results.

import { $, $$, counted, disable, element, sentence, some } from "./dom.js";

export const isRunning = (job) => job.state === "running" || job.state === "stopping";
/** Whether a training was begun, and has not finished. */
export const isPending = (study) => study.unfinished || study.unbegun;

function whileRunning(job) {
  if (job.state === "stopping") return ["Stopping…", "It finishes its step, and saves."];
  const step = job.count > 1 ? `Step ${job.number} of ${job.count}: ${job.stage}.` : `${job.stage}.`;
  const left = job.left ? ` About ${job.left} left.` : "";
  return [job.number === job.count ? "Segmenting the scans" : "Training", `${step}${left} You may close this page.`];
}

function words(study, job) {
  const earlier = study.predicted ? " The results are still those of the earlier run." : "";
  if (isRunning(job)) return whileRunning(job);
  if (study.elsewhere) return ["Training", "This training was started in a terminal. Follow it there."];
  if (study.outdated) {
    return ["The paused training cannot go on", `Its labels have changed. Undo that change, or train again.${earlier}`];
  }
  if (job.state === "failed" && (isPending(study) || study.waiting + study.behind)) {
    return ["It did not finish", `Nothing is lost. Fix what the message below names, and go on.${earlier}`];
  }
  if (isPending(study)) return ["Training is paused", `It goes on from where it stopped.${earlier}`];
  if (!study.trained) return ["Nothing is trained yet", "Label one scan, and train on it."];
  if (study.stale.length) return ["Trained on earlier labels", "Train again to use the labels as they are now."];
  if (study.waiting + study.behind) return ["Some scans are not segmented yet", "The training itself has finished."];
  return [
    "Trained",
    `The run is in ${study.runs.find((run) => run.current)?.folder ?? "another folder"}. ${study.estimate}`,
  ];
}

const sources = ({ atlases, corrected }) =>
  `your labels of ${some(atlases)}` + (corrected.length ? `, and your review of ${some(corrected)}` : "");

function showPlan(plan, job) {
  $("#plan").hidden = !plan;
  if (!plan) return;
  const time = job.whole
    ? `about ${job.whole} in all`
    : `${
      plan.minutes ? `up to ${plan.minutes} minutes` : "usually 5 to 15 minutes on two cores"
    }. A measured time follows`;
  const facts = {
    "Learns from": sources(plan),
    "Structures": some(plan.structures, 30),
    "Unlabelled scans": String(plan.scans),
    ...isRunning(job) && job.count > 1 && { "Time": time },
  };
  $("#plan dl").replaceChildren(
    ...Object.entries(facts).flatMap(([topic, fact]) => [element("dt", {}, topic), element("dd", {}, fact)]),
  );
  $("#plan ul").replaceChildren(...plan.settings.map((text) => element("li", {}, text)));
}

function showRuns(study, job, goBackTo) {
  const wanted = JSON.stringify([study.runs, isRunning(job)]);
  $("#runs").hidden = study.runs.length < 2;
  if ($("#runs").dataset.listed === wanted) return; // A button that is being pressed must stay.
  $("#runs").dataset.listed = wanted;
  $("#runs ol").replaceChildren(...study.runs.map((run) => {
    const button = element("button", { onclick: () => goBackTo(run.id) }, "Use this run's results");
    disable(button, isRunning(job) ? "Wait until the present job has ended" : "");
    const state = run.current ? element("b", { className: "good" }, " In use.") : button;
    return element("li", {}, `From ${sources(run)}.`, state, element("small", {}, run.folder));
  }));
}

/** `goBackTo` takes the id of an earlier run. */
export function showProgress(study, job, goBackTo) {
  const running = isRunning(job), isIdle = !running && !study.elsewhere, isPaused = isIdle && isPending(study);
  [$("#job-title").textContent, $("#job-note").textContent] = words(study, job);
  Object.assign($("#progress"), { hidden: !running && !(isPaused && job.share), value: job.share ?? 0 });
  const cause = isPending(study) || study.waiting + study.behind ? job.cause : "";
  Object.assign($("#cause"), { hidden: !cause, textContent: sentence(cause ?? "") });
  $("#stop").hidden = job.state !== "running";
  $("#resume").hidden = !isPaused || study.outdated;
  $("#discard").hidden = !isPaused;
  $("#to-review").hidden = running || !study.predicted;
  $("#to-review").classList.toggle("primary", !isPaused);
  $("#to-label").hidden = running || (study.trained && !study.stale.length);
  const warnings = new Set([study.warning, ...job.warnings ?? []].filter(Boolean));
  $("#warnings").hidden = !warnings.size;
  $("#warnings ul").replaceChildren(...[...warnings].map((text) => element("li", {}, sentence(text))));
  showPlan(study.unbegun ? null : study.plan, job); // Until it has begun, the plan is the earlier run's.
  showRuns(study, job, goBackTo);
}

export function showResults(study, job) {
  const rows = study.rows.filter((row) => row.state === "counted"), others = study.rows.length - rows.length;
  const flagged = rows.filter((row) => row.reason).length;
  $("#results-note").textContent = [
    `The tables hold ${counted(rows.length, "scan")}, with all your corrections and marks.`,
    flagged && `${flagged} of them ${flagged === 1 ? "is" : "are"} flagged.`,
    others && `${counted(others, "other scan")} ${others === 1 ? "is" : "are"} not counted. Review says why.`,
    isRunning(job) && "A job is still running, and will change these results.",
  ].filter(Boolean).join(" ");
  $("#results-warning").textContent = sentence(study.warning);
  $("#folder").textContent = study.predictions;
  for (const item of $$("[data-table]")) item.hidden = !study.tables.includes(item.dataset.table);
}
