// The list of scans.

import { scanAddress } from "./api.js";
import { $, $$, element } from "./dom.js";

/** A row's few words, and their colour. */
function summary(row) {
  if (row.failed) return ["Failed", "bad"];
  if (row.mark) return row.mark === "right" ? ["Right", "good"] : ["Left out", ""];
  if (row.note) return [row.note, "good"];
  if (row.quality === undefined) return ["", ""];
  const words = [
    row.atlas ? "Atlas" : row.edited ? "Corrected" : row.reason ? "Check this" : `Quality ${row.quality.toFixed(2)}`,
  ];
  if (row.kept !== null) words.push(`${Math.round(100 * (1 - row.kept))}% changed`);
  return [words.join(", "), row.edited ? "good" : row.reason ? "warn" : ""];
}

export function describe(row) {
  const [textContent, className] = summary(row);
  if (row.node) Object.assign(row.node.querySelector("small"), { textContent, className });
}

/** Each row gets its `node`. */
export function listScans(rows, onOpen) {
  $("#scans").replaceChildren(...rows.map((row) => {
    const src = row.failed ? "data:," : scanAddress(row.name, row.quality === undefined ? "thumbnail" : "picture");
    const words = element("span", {}, element("b", {}, row.name), element("small"));
    row.node = element(
      "button",
      { title: row.name, onclick: () => onOpen(row) },
      element("img", { loading: "lazy", alt: "", src }),
      words,
    );
    describe(row);
    return element("li", {}, row.node);
  }));
  search();
}

export function highlight(row) {
  for (const button of $$("#scans [aria-current]")) button.ariaCurrent = null;
  if (!row) return;
  row.node.ariaCurrent = true;
  row.node.scrollIntoView({ block: "nearest" });
}

export function search() {
  const wanted = $("#search").value.toLowerCase();
  for (const item of $$("#scans li")) item.hidden = !item.firstChild.title.toLowerCase().includes(wanted);
}
