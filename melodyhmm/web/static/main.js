// Which view the address asks for, and the collection's status.

import { address, element, linkTo, showError, stopSound } from "./common.js";
import { showFiles } from "./files.js";
import { showRecording } from "./recording.js";
import { showSearch } from "./search.js";
import { indexed } from "./status.js";

const VIEWS = { searching: showSearch, files: showFiles, recording: showRecording };

async function show() {
  const { view: wanted, file } = address();
  const view = wanted === "files" || (wanted === "recording" && file) ? wanted : "searching";
  stopSound();
  showError("");
  for (const name of Object.keys(VIEWS)) element(name).hidden = name !== view;
  element("to-search").ariaCurrent = view === "searching" ? "page" : null;
  element("to-files").ariaCurrent = view === "searching" ? null : "page";
  if (view === "searching") linkTo(element("to-search"), address());
  else await indexed;
  VIEWS[view]();
}

linkTo(element("to-search"), {});
linkTo(element("to-files"), { view: "files" });
for (const type of ["moved", "popstate"]) addEventListener(type, show);
show();
