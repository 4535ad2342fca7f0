// Strokes that the server has not taken. The browser keeps them, in case this page is closed before it does.

import { server } from "./api.js";

const prefix = () => `draft ${server.study} `;
const keyOf = ({ name, kind, frame }) => prefix() + JSON.stringify({ name, kind, frame });

export function keepDraft(drawing, content) {
  try {
    localStorage.setItem(keyOf(drawing), JSON.stringify(content));
  } catch { /* The storage is full or off. The page still asks before it closes. */ }
}

export const draftOf = (drawing) => JSON.parse(localStorage.getItem(keyOf(drawing)));
export const dropDraft = (drawing) => localStorage.removeItem(keyOf(drawing));

/** The name, kind and frame of each drawing that has one. */
export const drafts = () =>
  Object.keys(localStorage).filter((key) => key.startsWith(prefix())).map((key) =>
    JSON.parse(key.slice(prefix().length))
  );
