// The form: every way to give a tune, and the search that the address holds.

import { address, go } from "../common/address.js";
import { send, withQuery } from "../common/api.js";
import { element, onFilesChosen } from "../common/dom.js";
import { showError } from "../common/notices.js";
import { stopSound } from "../common/player.js";
import { indexed, watchIndexing } from "../common/status.js";
import { clearHits, showHits } from "./hits.js";
import { toggleRecording } from "./humming.js";
import { buildPiano } from "./piano.js";
import { drawRoll } from "./roll.js";
import { playTune, stopTune } from "./synth.js";

const FIRST_TOP = 90;
const MOST_HITS = 1000;
const LONGEST_IN_AN_ADDRESS = 6000;
const QUERY_KEYS = ["notes", "tune", "query_file", "query_start", "query_end", "top"];
const notes = element("notes");
const visited = new Map(); // by the search's id, so that Back needs no new search, nor an upload again
let melody = null;
let upload = null; // the file that the box's notes came from, until they are edited
// Answers can arrive out of order; only that to the latest request is shown.
let latestPreview = 0;
let latestSearch = 0;

function showMelody(value) {
  melody = value;
  drawRoll(element("roll"), melody);
  element("play").disabled = !melody;
  const tunes = melody?.tunes ?? [];
  element("taken").hidden = !(melody?.track || element("track").value);
  element("taken").querySelector("span").textContent = `Taken from ${melody?.track ?? "your choice"}.`;
  element("book").hidden = tunes.length < 2;
  const option = ({ tune, title }) => new Option(`${tune}. ${title ?? ""}`, tune, false, tune === melody.tune);
  element("tune").replaceChildren(...tunes.map(option));
  notes.rows = Math.min(8, notes.value.split("\n").length);
}

function sendQuery(route, more = {}) {
  // A pasted book can be longer than an address may be.
  const file = upload ?? (/^\s*K:/m.test(notes.value) ? new File([notes.value], "Pasted.abc") : null);
  const choices = { query_track: element("track").value, tune: element("tune").value };
  const query = file ? { name: file.name, ...choices } : { notes: notes.value };
  return send("POST", withQuery(`/api/${route}`, { ...query, ...more }), file);
}

async function edited() {
  upload = null;
  element("track").value = element("tune").value = "";
  showError("");
  const ticket = ++latestPreview;
  // Half-typed notes are no error yet, so the roll stays as it is.
  const value = notes.value.trim() ? await sendQuery("melody").catch(() => melody) : null;
  if (ticket === latestPreview) showMelody(value);
}

function search() {
  if (!upload && !notes.value.trim()) return showError("Give a tune first: type it, play it, open a file or hum.");
  ask(() => sendQuery("search", { top: FIRST_TOP }), upload ? null : notes.value);
}

function searchMore(url) {
  upload = null;
  notes.focus(); // the button is about to go
  ask(() => send("POST", withQuery(url, { top: FIRST_TOP })), null);
}

function searchDeeper() {
  const { result, text } = visited.get(history.state.id);
  const url = withQuery(`/api/searches/${result.id}/again`, { top: MOST_HITS });
  ask(async () => ({ ...(await send("POST", url)), melody: result.melody }), text, { ...address(), top: MOST_HITS });
}

// Gives the address of a search. A query that is too long for one is cut short, at the end of a note.
function addressOf(found, typed) {
  const text = typed ?? found.text;
  if (encodeURIComponent(text).length < LONGEST_IN_AN_ADDRESS) return { notes: text, tune: typed && found.tune };
  return { notes: found.text.slice(0, LONGEST_IN_AN_ADDRESS / 3).replace(/\S*$/, "") };
}

// `typed` is null if the query is no text. With `here`, the result takes the place of the present address.
async function ask(searching, typed, here = null) {
  const ticket = ++latestSearch;
  const preview = ++latestPreview;
  showError("");
  clearHits("Searching…");
  await indexed;
  try {
    const result = await searching();
    if (ticket !== latestSearch || element("searching").hidden) return;
    const text = typed ?? result.melody.text;
    visited.set(result.id, { result, text, upload, keepsBox: preview !== latestPreview });
    go(here ?? addressOf(result.melody, typed), { id: result.id }, Boolean(here));
    watchIndexing(); // the collection may have changed
  } catch (error) {
    if (ticket !== latestSearch) return;
    if (!element("track").value) upload = null;
    clearHits("");
    showError(error.message);
  }
}

export function showSearch() {
  const here = address();
  const visit = visited.get(history.state?.id);
  latestSearch++;
  if (visit) {
    if (!visit.keepsBox) {
      notes.value = visit.text;
      upload = visit.upload;
      showMelody(visit.result.melody);
    }
    visit.keepsBox = false;
    showHits(visit.result, visit.result.hits.length === FIRST_TOP && !here.top, searchMore);
  } else if (here.notes || here.query_file) {
    const query = Object.fromEntries(QUERY_KEYS.map((key) => [key, here[key]]));
    upload = null;
    ask(() => send("POST", withQuery("/api/search", { ...query, top: here.top ?? FIRST_TOP })), here.notes, here);
  } else {
    clearHits("");
  }
}

function searchFile(file) {
  if (!file) return;
  upload = file;
  element("track").value = element("tune").value = "";
  search();
}

function setNotes(text) {
  notes.value = text.trim();
  edited();
}

showMelody(null);
buildPiano(element("piano"), (name) => setNotes(`${notes.value} ${name}`));
notes.addEventListener("input", edited);
notes.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  search();
});
element("query").addEventListener("submit", (event) => {
  event.preventDefault();
  search();
});
element("play").addEventListener("click", () => {
  stopSound();
  playTune(melody.notes);
});
element("undo").addEventListener("click", () => setNotes(notes.value.replace(/\S+\s*$/, "")));
element("clear").addEventListener("click", () => {
  stopTune();
  setNotes("");
});
element("tune").addEventListener("change", search);
element("deeper").addEventListener("click", searchDeeper);
element("record").addEventListener("click", () => toggleRecording(element("record"), searchFile));
onFilesChosen("choose", "file", ([file]) => searchFile(file));
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    if (event.target.closest("dialog")) return; // a file may be dropped on a dialog's own field
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop" && !element("searching").hidden) searchFile(event.dataTransfer.files[0]);
  });
}
addEventListener("resize", () => showMelody(melody));
