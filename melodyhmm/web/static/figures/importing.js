// The dialog that brings label files in as marks.

import { withQuery } from "../common/api.js";
import { element } from "../common/dom.js";
import { showLines, showNotice } from "../common/notices.js";
import { baseName, counted } from "../common/text.js";
import { ask } from "./dialogs.js";
import { change } from "./store.js";

// Sends each chosen file by itself, so that one which is refused does not hold the others up.
async function bringIn(recording) {
  const uploads = [...element("label-files").files];
  const settings = { tier: element("tier").value, complete: element("are-complete").checked };
  const file = uploads.length === 1 && element("of-this-one").checked ? recording : null;
  const answers = uploads.length
    ? uploads.map((own) => change("POST", withQuery("/api/marks/import", { ...settings, file, name: own.name }), own))
    : [change("POST", withQuery("/api/marks/import", settings))];
  const outcomes = await Promise.allSettled(answers);
  const done = outcomes.filter((outcome) => outcome.value).map((outcome) => outcome.value);
  const refusals = outcomes.filter((outcome) => outcome.reason).map((outcome) => outcome.reason.message);
  const warnings = done.flatMap((answer) => answer.warnings);
  showLines(element("import-warnings"), `${counted(warnings.length, "warning")} about the label files`, warnings);

  const total = (name) => done.reduce((sum, answer) => sum + answer[name], 0);
  const known = total("labels") - total("added");
  const summary = `Brought in ${counted(total("added"), "mark")} for ${counted(total("recordings"), "recording")}.`;
  if (done.length) showNotice(summary, known ? ` ${counted(known, "label was", "labels were")} there already.` : "");
  if (refusals.length) throw new Error(refusals.join("\n"));
}

// `recording` is the one that is open, if any is.
export function offerImport(recording) {
  element("label-files").value = "";
  element("of-this-one").checked = false;
  element("of-this-one").parentElement.hidden = !recording;
  element("this-one").textContent = baseName(recording ?? "");
  ask(element("import-dialog"), () => bringIn(recording));
}
