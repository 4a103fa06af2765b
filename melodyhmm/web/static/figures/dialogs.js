// The dialogs that name a new figure, and that rename, recolour, merge or delete one.

import { withQuery } from "../common/api.js";
import { element } from "../common/dom.js";
import { showNotice } from "../common/notices.js";
import { counted, sentence } from "../common/text.js";
import { change, figureNamed, store } from "./store.js";

// Opens a dialog, and does the work when its form is sent. If that fails, the dialog stays open and says why.
export function ask(dialog, work) {
  const form = dialog.querySelector("form");
  const problem = dialog.querySelector(".problem");
  problem.textContent = "";
  form.onsubmit = async (event) => {
    event.preventDefault();
    try {
      await work(event.submitter?.value);
      dialog.close();
    } catch (error) {
      problem.textContent = sentence(error.message);
    }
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
    if (button === "delete") {
      await change("DELETE", url);
      showNotice(`Deleted ${figure.name}. Undo brings it back.`);
    } else if (showWhetherItMerges(figure)) {
      await change("PATCH", url, { name });
      showNotice(`Merged ${figure.name} into ${name}.`);
    } else {
      const looks = { colour: element("figure-colour").value, key: element("figure-key").value || null };
      Object.assign(store, await change("PATCH", url, { name, ...looks }));
    }
  });
  element("figure-name").select();
}

for (const button of document.querySelectorAll("dialog .cancel")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}
