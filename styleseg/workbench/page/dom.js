// Building the page. Whatever comes from a user goes in as text.

export const $ = (selector) => document.querySelector(selector);
export const $$ = (selector) => [...document.querySelectorAll(selector)];

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Messages start in lower case, as they follow "error:" in a terminal. One that starts with a name stays as it is. */
export const sentence = (text) =>
  text.replace(
    /^(a|an|no|none|only|the|that|these|this|each|it|its|in|by|with|part|check|registration) /,
    (word) => word[0].toUpperCase() + word.slice(1),
  );
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const some = (items, most = 8) =>
  items.length > most ? `${items.slice(0, most).join(", ")} and ${items.length - most} more` : items.join(", ");

/** In a unit that suits its size. */
export function volumeText(mm3) {
  const [size, unit] = mm3 >= 1000 ? [1000, "ml"] : mm3 >= 0.001 || !mm3 ? [1, "mm³"] : [1e-9, "µm³"];
  return `${
    (mm3 / size).toLocaleString("en", { maximumSignificantDigits: 3, minimumSignificantDigits: size > 1 ? 3 : 1 })
  } ${unit}`;
}

/** A message stays until the user's next action or, if it has a `cause`, until that is `resolved`. */
export function tell(text, cause = "") {
  $("#message span").textContent = sentence(text);
  $("#message").hidden = !text;
  $("#message").dataset.cause = cause;
}

export function resolved(cause = "") {
  if ($("#message").dataset.cause === cause) tell("");
}

/** A control is enabled unless there is a `reason` against it, which its tooltip then gives. */
export function disable(control, reason) {
  control.dataset.title ??= control.title;
  control.disabled = Boolean(reason);
  control.title = reason || control.dataset.title;
}

let asking = Promise.resolve();

/** Resolves to the index of the answer that was chosen, or to -1. Questions wait for one another. */
export function ask(title, text, answers) {
  return asking = asking.then(() => askNow(title, text, answers));
}

function askNow(title, text, answers) {
  const dialog = $("#question");
  dialog.querySelector("h2").textContent = title;
  dialog.querySelector("p").textContent = text;
  dialog.querySelector("form").replaceChildren(...answers.map((answer, value) => element("button", { value }, answer)));
  dialog.returnValue = "-1";
  dialog.showModal();
  return new Promise((resolve) => dialog.onclose = () => resolve(Number(dialog.returnValue || -1)));
}
