// Undo and redo. The server keeps the steps, so they outlast a reload.

import { element } from "../common/dom.js";
import { reporting, showNotice } from "../common/notices.js";
import { counted } from "../common/text.js";
import { change, store } from "./store.js";

function describe({ added, removed }) {
  if (added.length === removed.length) return added.length ? `${counted(added.length, "mark")} changed.` : "";
  const difference = added.length - removed.length;
  return `${counted(Math.abs(difference), "mark")} ${difference > 0 ? "added" : "removed"}.`;
}

// The window gets the event "travelled", with the marks that were added and removed, so that a view can show them.
const travel = reporting(async (route, word) => {
  const step = await change("POST", route);
  showNotice(`${word}. ${describe(step)}`);
  dispatchEvent(new CustomEvent("travelled", { detail: [...step.added, ...step.removed] }));
});

const undo = () => travel("/api/undo", "Undone");
const redo = () => travel("/api/redo", "Redone");

element("undo-step").addEventListener("click", undo);
element("redo-step").addEventListener("click", redo);
addEventListener("changed", () => {
  element("undo-step").disabled = !store.can_undo;
  element("redo-step").disabled = !store.can_redo;
});
addEventListener("keydown", (event) => {
  const editsText = event.target.closest("textarea, dialog, input:not([type=checkbox])");
  if (editsText || !(event.ctrlKey || event.metaKey) || event.altKey) return;
  const key = event.key.toLowerCase();
  if (key !== "z" && key !== "y") return;
  event.preventDefault();
  if (key === "y" || event.shiftKey) redo();
  else undo();
});
