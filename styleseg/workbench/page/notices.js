// What needs the user's attention in the whole study. Every step shows the same notices.

import { $$, counted, element, sentence, some } from "./dom.js";
import { isRunning } from "./progress.js";

/** Each is its text, and the words and names of its actions. */
function noticesOf(study, job, isOutdated) {
  const names = (test) => study.rows.filter(test).map((row) => row.name);
  const gone = names((row) => row.gone), failed = names((row) => !row.gone && row.state === "not segmented");
  const todo = study.trained && !isRunning(job) ? study.waiting + study.behind : 0, older = study.older_corrections;
  const partial = [
    study.waiting && `${counted(study.waiting, "scan")} not segmented yet`,
    study.behind && `${counted(study.behind, "scan")} still segmented by another run`,
  ].filter(Boolean).join(", and ");
  const advice = isRunning(job) ? "" : " Train again in the step Label.";
  return [
    isOutdated && ["This scan has newer labels than those shown.", ["Show them", "reopen"]],
    ...study.stale.map((change) =>
      study.has_new_labels
        ? [`The results are out of date: ${change}${advice}`]
        : [`The results are out of date: ${change}`, ["Use the new names", "takeNames"]]
    ),
    todo && [`The results are partial: ${partial}.`, [todo === 1 ? "Segment it" : "Segment them", "segment"]],
    older.length && [
      `You reviewed ${some(older, 3)} under earlier labels of the atlas. Those corrections are still in use.`,
      ["Keep them", "keep"],
      ["Withdraw them", "withdraw"],
    ],
    gone.length && [`The file of ${some(gone, 3)} is gone.`, ["Remove from the study", "remove"]],
    failed.length &&
    [`${some(failed, 3)} could not be used. ${failed.length === 1 ? "Open it" : "Open each"} to see why.`, [
      "Leave out",
      "leaveOut",
    ]],
    ...study.problems.map((problem) => [sentence(problem)]),
  ].filter(Boolean);
}

let shown = "";

/** `actions` has a function for each action's name. `isOutdated` is of the scan that is open. */
export function showNotices(study, job, isOutdated, actions) {
  const notices = noticesOf(study, job, isOutdated);
  if (shown === (shown = JSON.stringify(notices))) return; // A button that is being pressed must stay.
  const button = ([words, name]) => element("button", { onclick: () => actions[name]() }, words);
  for (const list of $$(".notices")) {
    list.replaceChildren(
      ...notices.map(([text, ...own]) =>
        element("li", {}, text, element("div", { className: "pair" }, ...own.map(button)))
      ),
    );
  }
}
