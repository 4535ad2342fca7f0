// Building the page. Whatever comes from a user goes in as text.

export const $ = (selector) => document.querySelector(selector);
export const $$ = (selector) => [...document.querySelectorAll(selector)];

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const sentence = (text) =>
  text.replace(
    /^(a|no|the|that|these|each|it|its|part|registration) /,
    (word) => word[0].toUpperCase() + word.slice(1),
  );
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function tell(text) {
  $("#message span").textContent = sentence(text);
  $("#message").hidden = !text;
}

/** Resolves to the index of the answer that was chosen, or to -1. */
export function ask(title, text, answers) {
  const dialog = $("#question");
  dialog.querySelector("h2").textContent = title;
  dialog.querySelector("p").textContent = text;
  dialog.querySelector("form").replaceChildren(...answers.map((answer, value) => element("button", { value }, answer)));
  dialog.returnValue = "-1";
  dialog.showModal();
  return new Promise((resolve) => dialog.onclose = () => resolve(Number(dialog.returnValue || -1)));
}
