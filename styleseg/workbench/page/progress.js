// The pages that follow a training, and hand out its results.

import { $, element, sentence } from "./dom.js";

export const isRunning = (job) => job.state === "running" || job.state === "stopping";

function words(study, job) {
  const isPredicting = job.kind === "predict" || job.stage?.startsWith("predicting");
  if (job.state === "stopping") return ["Stopping…", "It finishes its step, and saves."];
  if (job.state === "running") {
    const left = job.left
      ? `About ${job.left} left.`
      : isPredicting
      ? ""
      : "The time left shows after the first steps.";
    return [isPredicting ? "Segmenting the scans" : "Training", `Now: ${job.stage}. ${left} You may close this page.`];
  }
  if (job.state === "failed") return ["It did not finish", "Nothing is lost. Put right what it names, and go on."];
  if (study.unfinished) return ["Training is paused", "It goes on from where it stopped."];
  if (study.predicted && job.state !== "stopped") return ["Trained", `The run is in ${study.runs.at(-1)}.`];
  if (study.trained) return ["Trained", "Go on to segment the scans."];
  return ["Nothing is trained yet", "Label one scan, and train on it."];
}

export function showProgress(study, job) {
  const running = isRunning(job), isCutShort = ["failed", "stopped"].includes(job.state);
  const canGoOn = !running && (study.unfinished || study.trained && (isCutShort || !study.predicted));
  [$("#job-title").textContent, $("#job-note").textContent] = words(study, job);
  Object.assign($("#progress"), { hidden: !running, value: job.share ?? 0 });
  Object.assign($("#cause"), { hidden: !job.cause, textContent: job.cause ?? "" });
  $("#stop").hidden = job.state !== "running";
  $("#resume").hidden = !canGoOn;
  $("#to-review").hidden = running || !study.predicted;
  $("#to-review").classList.toggle("primary", !canGoOn);
  $("#to-label").hidden = running || study.trained;
  const warnings = new Set([study.warning, ...job.warnings ?? []].filter(Boolean));
  $("#warnings").replaceChildren(...[...warnings].map((text) => element("li", {}, sentence(text))));
  $("#plan-title").hidden = !study.plan.length;
  $("#plan").replaceChildren(...study.plan.flatMap(({ topic, reason, full }) => [
    element("dt", {}, topic),
    element("dd", { title: full }, reason),
  ]));
}

export function showResults(study, job) {
  $("#downloads").inert = isRunning(job);
  $("#results-note").textContent = isRunning(job)
    ? "Bringing the tables up to date…"
    : "They hold all your corrections and marks.";
  if (job.state === "failed" || job.state === "stopped") {
    $("#results-note").textContent = "The tables may lack some scans or corrections.";
  }
  $("#results-warning").textContent = sentence([study.warning, job.cause].filter(Boolean).join(" "));
  $("#folder").textContent = study.predictions;
}
