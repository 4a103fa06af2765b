// The dialogs that name a new figure, and that rename, recolour, merge or delete one.

import { withQuery } from "../common/api.js";
import { element } from "../common/dom.js";
import { showNotice } from "../common/notices.js";
import { counted, sentence } from "../common/text.js";
import { adopt, change, figureNamed } from "./store.js";

// Opens a dialog, and does the work when its form is sent. If that fails, the dialog stays open and says why.
export function ask(dialog, work) {
  const form = dialog.querySelector("form");
  const problem = dialog.querySelector(".problem");
  problem.textContent = "";
  let isWorking = false;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (isWorking) return;
    isWorking = true;
    try {
      await work(event.submitter?.value);
      dialog.close();
    } catch (error) {
      problem.textContent = sentence(error.message);
    }
    isWorking = false;
  };
  dialog.showModal();
}

// Asks for a name, and gives it to `take`. By default that adds a figure with no marks.
export function nameFigure(take = (name) => change("POST", "/api/figures", { name })) {
  element("new-name").value = "";
  ask(element("new-dialog"), () => take(element("new-name").value));
}

function showWhetherItMerges(figure) {
  const other = figureNamed(element("figure-name").value.trim());
  const merges = Boolean(other) && other.name !== figure.name;
  element("save-figure").textContent = merges ? "Merge" : "Save";
  for (const id of ["figure-colour", "figure-key"]) element(id).disabled = merges;
  return merges;
}

export function editFigure(figure) {
  const url = withQuery("/api/figure", { figure: figure.name });
  element("figure-name").value = figure.name;
  element("figure-name").oninput = () => showWhetherItMerges(figure);
  element("figure-colour").value = figure.colour;
  element("figure-key").value = figure.key ?? "";
  element("delete-figure").textContent = `Delete, with ${counted(figure.marks, "mark")}`;
  showWhetherItMerges(figure);
  ask(element("figure-dialog"), async (button) => {
    const name = element("figure-name").value;
    const isDeletion = button === "delete";
    const isMerge = !isDeletion && showWhetherItMerges(figure);
    const looks = isMerge ? {} : { colour: element("figure-colour").value, key: element("figure-key").value || null };
    const answer = await (isDeletion ? change("DELETE", url) : change("PATCH", url, { name, ...looks }));
    adopt(answer);
    const parts = [];
    if (isDeletion) parts.push(`Deleted ${figure.name}. Undo brings it back. `);
    if (isMerge) parts.push(`Merged ${figure.name} into ${name}. `);
    if (answer.not_served && !figureNamed(figure.name)) {
      parts.push(`It keeps ${counted(answer.not_served, "mark")} in recordings that are not being served.`);
    }
    if (parts.length) showNotice(...parts);
  });
  element("figure-name").select();
}

for (const button of document.querySelectorAll("dialog .cancel")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}
