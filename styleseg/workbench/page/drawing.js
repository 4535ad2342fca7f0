// One scan's labels: their history, and their saving. A voxel is 0, or the number of its structure, from 1.

import { CONFLICT, json, packed, scanAddress, unpacked } from "./api.js";
import { ask } from "./dom.js";

const RETRY_MS = 2000;
const MOST_CHANGES = 200;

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
    return drawing;
  }

  async #fetch() {
    const loaded = await json(this.address);
    Object.assign(this, loaded, { voxels: await unpacked(loaded.voxels) });
    this.#isUnsaved = false;
    this.forget();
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

  forget() {
    this.#done = [];
    this.#undone = [];
  }

  /** Take on `voxels`, as one step of the history. */
  edit(voxels) {
    const own = this.voxels, changed = [];
    for (let at = 0; at < own.length; at++) if (own[at] !== voxels[at]) changed.push(at);
    if (!changed.length) return;
    const places = Uint32Array.from(changed), values = Uint8Array.from(changed, (at) => voxels[at]);
    this.#undone = [];
    this.#done = [...this.#done.slice(1 - MOST_CHANGES), { places, values }];
    this.#exchange({ places, values });
  }

  /** Afterwards the change holds what it replaced, so that doing it again takes it back. */
  #exchange({ places, values }) {
    places.forEach((place, at) => [this.voxels[place], values[at]] = [values[at], this.voxels[place]]);
    this.touch();
  }

  #move(from, to) {
    if (!from.length) return;
    to.push(from.pop());
    this.#exchange(to.at(-1));
  }

  undo() {
    this.#move(this.#done, this.#undone);
  }

  redo() {
    this.#move(this.#undone, this.#done);
  }

  /** Call it after changing the structures. */
  touch() {
    this.#isUnsaved = true;
    this.#saving ??= this.#save().finally(() => this.#saving = null);
    this.dispatchEvent(new Event("change"));
  }

  /** Resolves once all is on the disk. */
  saved() {
    return this.#saving;
  }

  async content(voxels = this.voxels) {
    return { structures: structuredClone(this.structures), voxels: await packed(voxels) };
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
      try {
        const body = { ...await this.content(), version: this.version, over };
        this.version = (await json(this.address, "PUT", body)).version;
        over = false;
      } catch (error) {
        this.#isUnsaved = true;
        this.#say(`Not saved: ${error.message}`);
        if (error.status === CONFLICT) over = await this.#settle();
        else await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    }
    this.#say("Saved");
  }

  /** Whether ours are to be saved over theirs. Closing the question only brings it back. */
  async #settle() {
    const answer = await ask(
      "These labels were changed elsewhere",
      `Another tab or program saved ${this.name} while you were working on it here. ` +
        "If you keep yours, theirs are put by in the folder's .styleseg/saved. If you take theirs, your last change goes.",
      ["Keep mine", "Take theirs"],
    );
    if (answer === 1) {
      await this.#fetch().catch((error) => this.#say(`Not saved: ${error.message}`));
      this.dispatchEvent(new Event("change"));
    }
    return answer === 0;
  }
}
