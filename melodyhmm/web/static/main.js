// Which view the address asks for. Each part of the page says in `data-views` which views it belongs to.

import "./common/theme.js";
import "./desk/controls.js";
import "./desk/notes.js";
import "./desk/pointer.js";
import "./desk/suggestions.js";
import "./figures/history.js";
import { address, linkTo } from "./common/address.js";
import { element, isTyping } from "./common/dom.js";
import { clearNotice, reporting, showError } from "./common/notices.js";
import { stopSound } from "./common/player.js";
import { markAsNew } from "./desk/actions.js";
import { close, desk } from "./desk/desk.js";
import { isShortcut } from "./desk/keys.js";
import { nameFigure } from "./figures/dialogs.js";
import { offerImport } from "./figures/importing.js";
import { refresh } from "./figures/store.js";
import { showSearch } from "./search/search.js";
import { showFiles } from "./views/files.js";
import { showGallery } from "./views/gallery.js";
import { showRecording } from "./views/recording.js";
import { showResults } from "./views/results.js";
import { showReview } from "./views/review.js";

const VIEWS = {
  search: showSearch,
  files: showFiles,
  recording: showRecording,
  review: showReview,
  gallery: showGallery,
  results: showResults,
};
const figuresAreKnown = refresh();

const wantedView = () => (Object.hasOwn(VIEWS, address().view) ? address().view : "search");

const show = reporting(async () => {
  const view = wantedView();
  stopSound();
  showError("");
  if (view !== "recording") close();
  if (view !== document.body.dataset.view) clearNotice();
  document.body.dataset.view = view;
  for (const part of document.querySelectorAll("[data-views]")) {
    part.hidden = !part.dataset.views.split(" ").includes(view);
  }
  for (const name of Object.keys(VIEWS)) element(`to-${name}`).ariaCurrent = name === view ? "page" : null;
  if (view === "search") linkTo(element("to-search"), address());
  else await figuresAreKnown;
  if (view === wantedView()) await VIEWS[view]();
});

const isAtDesk = () => !element("desk").hidden;

for (const view of Object.keys(VIEWS)) linkTo(element(`to-${view}`), view === "search" ? {} : { view });
linkTo(element("begin"), { view: "recording" });
element("new-figure").onclick = () => (isAtDesk() ? markAsNew() : nameFigure());
for (const button of document.querySelectorAll(".import")) {
  button.onclick = () => offerImport(isAtDesk() ? desk.recording.file : null);
}
element("help").onclick = () => element("help-dialog").showModal();
addEventListener("keydown", (event) => {
  if (isTyping(event) || isShortcut(event)) return;
  if (event.key === "?") element("help-dialog").showModal();
  if (event.key !== "n" || isAtDesk() || element("figures").hidden) return;
  event.preventDefault();
  nameFigure();
});
for (const type of ["moved", "popstate"]) addEventListener(type, show);
show();
