// One scan's labels: their history, and their saving. A voxel is 0, or the number of its structure, from 1.

import { CONFLICT, json, packed, scanAddress, unpacked } from "./api.js";
import { checksum } from "./census.js";
import { ask, tell } from "./dom.js";
import { draftOf, dropDraft, keepDraft } from "./drafts.js";

const RETRY_MS = 2000;
const MOST_CHANGES = 200;
// Beside the voxels, these parts of a drawing are saved and can be undone. drawing.py describes them.
const PARTS = ["structures", "filled", "reviewed"];
const histories = new Map(); // of the drawings that were open before, by their address

/** Sends "change" when its voxels or structures do, and "saving" when `status` does. */
export class Drawing extends EventTarget {
  #done = [];
  #undone = [];
  #isUnsaved = false;
  #saving = null;
  status = "";

  static async load(name, kind, frame) {
    const drawing = Object.assign(new Drawing(), { name, kind, frame, address: scanAddress(name, kind, { frame }) });
    await drawing.#fetch();
    const history = histories.get(drawing.address);
    if (history?.state === drawing.#state()) [drawing.#done, drawing.#undone] = [history.done, history.undone];
    return drawing;
  }

  /** With the hash of the scan's file, by which the server finds the scan if that file is renamed. */
  addressOf(part, query = {}) {
    return scanAddress(this.name, part, { frame: this.frame, hash: this.hash, ...query });
  }

  async presentName() {
    return (await json(this.addressOf(this.kind))).name;
  }

  async #fetch() {
    const loaded = await json(this.address);
    Object.assign(this, loaded, { voxels: await unpacked(loaded.voxels) });
  }

  #state() {
    return `${checksum(this.voxels)} ${this.structures.map((one) => one.id).sort()}`;
  }

  /** Its history comes back if it is opened again with the same labels. */
  close() {
    histories.set(this.address, { state: this.#state(), done: this.#done, undone: this.#undone });
  }

  get canUndo() {
    return this.#done.length > 0;
  }

  get canRedo() {
    return this.#undone.length > 0;
  }

  get isUnsaved() {
    return this.#isUnsaved || this.#saving !== null;
  }

  /** The change that makes `voxels` of ours. */
  difference(voxels) {
    const places = [];
    for (let at = 0; at < voxels.length; at++) if (this.voxels[at] !== voxels[at]) places.push(at);
    return { places, values: places.map((at) => voxels[at]) };
  }

  #record({ places = [], values = [], ...parts }) {
    const step = { places: Uint32Array.from(places), values: Uint8Array.from(values), parts };
    this.#undone = [];
    this.#done = [...this.#done.slice(1 - MOST_CHANGES), step];
    this.#exchange(step);
  }

  /** One step of the history: new `values` at some `places`, and any of the PARTS. */
  edit(change) {
    this.#record(change);
    this.#touch();
  }

  /** Afterwards the step holds what it replaced, so that doing it again takes it back. */
  #exchange({ places, values, parts }) {
    places.forEach((place, at) => [this.voxels[place], values[at]] = [values[at], this.voxels[place]]);
    for (const part of Object.keys(parts)) [this[part], parts[part]] = [parts[part], this[part]];
  }

  #move(from, to) {
    if (!from.length) return [];
    to.push(from.pop());
    this.#exchange(to.at(-1));
    this.#touch();
    return to.at(-1).places;
  }

  /** Both give the places that changed. */
  undo() {
    return this.#move(this.#done, this.#undone);
  }

  redo() {
    return this.#move(this.#undone, this.#done);
  }

  /** The change that makes our drawing of the `content` of another. */
  async changeTo(content) {
    const parts = Object.fromEntries(PARTS.map((part) => [part, content[part]]));
    return { ...this.difference(await unpacked(content.voxels)), ...parts };
  }

  /** Take on what the server has now, as a step that can be undone. */
  async reload() {
    const loaded = await json(this.addressOf(this.kind)), change = await this.changeTo(loaded);
    if (change.places.length || PARTS.some((part) => JSON.stringify(this[part]) !== JSON.stringify(change[part]))) {
      this.#record(change);
    }
    Object.assign(this, { version: loaded.version, whole: loaded.whole, loose: loaded.loose });
    this.#isUnsaved = false;
    this.dispatchEvent(new Event("change"));
  }

  #touch() {
    this.#isUnsaved = true;
    this.#saving ??= this.#save().finally(() => this.#saving = null);
    this.dispatchEvent(new Event("change"));
  }

  /** Resolves once all is on the disk. */
  saved() {
    return this.#saving;
  }

  async content() {
    const parts = structuredClone(Object.fromEntries(PARTS.map((part) => [part, this[part]])));
    return { ...parts, voxels: await packed(this.voxels) };
  }

  /** Keep labels as a file that nothing uses. Resolves to its path. */
  async setAside(content) {
    return (await json(this.addressOf(`${this.kind}/aside`), "POST", content)).file;
  }

  /** Offer the strokes that an earlier page could not save. */
  async offerDraft() {
    const draft = draftOf(this), change = draft && await this.changeTo(draft);
    if (change && (change.places.length || JSON.stringify(draft.structures) !== JSON.stringify(this.structures))) {
      const text = `You changed ${this.name} while the workbench did not answer. This browser has kept those labels.`;
      const answer = await ask("Some changes were not saved", text, ["Restore them", "Use the saved labels"]);
      if (answer < 0) return;
      const file = await this.setAside(answer === 0 ? await this.content() : draft);
      if (answer === 0) this.edit(change);
      else tell(`The changes that you did not restore are kept in ${file}.`);
    }
    dropDraft(this);
  }

  #say(status) {
    this.status = status;
    this.dispatchEvent(new Event("saving"));
  }

  async #save() {
    let over = false;
    this.#say("Saving…");
    while (this.#isUnsaved) {
      this.#isUnsaved = false;
      const content = await this.content();
      try {
        Object.assign(this, await json(this.addressOf(this.kind), "PUT", { ...content, version: this.version, over }));
        over = false;
      } catch (error) {
        this.#isUnsaved = true;
        keepDraft(this, content);
        this.#say(`Not saved: ${error.message}`);
        if (error.status === CONFLICT) over = await this.#settle().catch(() => false);
        else await this.#nextTry();
      }
    }
    dropDraft(this);
    this.#say("Saved");
  }

  /** After a while, or at the next change, so that the draft is never behind. */
  #nextTry() {
    return new Promise((resolve) => {
      setTimeout(resolve, RETRY_MS);
      this.addEventListener("change", resolve, { once: true });
    });
  }

  /** Whether ours are to be saved over theirs. Closing the question only brings it back. */
  async #settle() {
    const answer = await ask(
      "These labels were changed elsewhere",
      `Another tab or program saved ${this.name} while you were working on it here. Choose which labels to use. ` +
        "The other labels are kept as a file in the folder .styleseg/saved.",
      ["Keep mine", "Take theirs"],
    );
    if (answer === 1) {
      const file = await this.setAside(await this.content());
      await this.reload();
      tell(`Your labels are kept in ${file}. Undo brings them back.`);
    }
    return answer === 0;
  }
}
