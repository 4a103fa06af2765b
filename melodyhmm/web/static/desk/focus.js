// Giving the keys back to the timeline after a click on a control. Someone who came there by Tab keeps their place.

import { element } from "../common/dom.js";

let cameByPointer = false;

export function focusTimeline() {
  const isChoosingByKeys = document.activeElement.matches("select") && !cameByPointer;
  if (!isChoosingByKeys) element("timeline").focus({ preventScroll: true });
}

addEventListener("pointerdown", () => {
  cameByPointer = true;
});
addEventListener("keydown", () => {
  cameByPointer = false;
});
for (const type of ["click", "change"]) {
  addEventListener(type, ({ target }) => {
    const isDone = target.closest(type === "click" ? "button" : "select, [type=checkbox]");
    const isAtDesk = !element("desk").hidden && !document.querySelector("dialog[open]");
    if (isDone && isAtDesk && cameByPointer) focusTimeline();
  });
}
