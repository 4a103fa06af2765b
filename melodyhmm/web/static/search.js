// The form: every way to give a tune, and the search that the address holds.

import { address, element, go, request, showError, stopSound, withQuery } from "./common.js";
import { clearHits, showHits } from "./hits.js";
import { indexed, watchIndexing } from "./status.js";
import { buildPiano, drawRoll, playTune, stopTune } from "./tune.js";

const LONGEST_HUM_MS = 30_000;
const [FIRST_TOP, MOST_HITS] = [90, 1000];
const LONGEST_IN_AN_ADDRESS = 6000;
const QUERY_KEYS = ["notes", "tune", "query_file", "query_start", "query_end", "top"];
const notes = element("notes");
const visited = new Map(); // by the search's id, so that Back needs no new search, nor an upload again
let melody = null;
let upload = null; // the file that the box's notes came from, until they are edited
let recorder = null;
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
  element("tune").replaceChildren(...tunes.map(({ tune, title }) => new Option(`${tune}. ${title ?? ""}`, tune, false, tune === melody.tune)));
  notes.rows = Math.min(8, notes.value.split("\n").length);
}

function sendQuery(route, more = {}) {
  // A pasted book can be longer than an address may be.
  const file = upload ?? (/^\s*K:/m.test(notes.value) ? new File([notes.value], "Pasted.abc") : null);
  const query = file ? { name: file.name, query_track: element("track").value, tune: element("tune").value } : { notes: notes.value };
  return request(withQuery(`/api/${route}`, { ...query, ...more }), { method: "POST", body: file });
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
  ask(() => request(withQuery(url, { top: FIRST_TOP }), { method: "POST" }), null);
}

function searchDeeper() {
  const { result, text } = visited.get(history.state.id);
  const send = () => request(withQuery(`/api/searches/${result.id}/again`, { top: MOST_HITS }), { method: "POST" });
  ask(async () => ({ ...(await send()), melody: result.melody }), text, { ...address(), top: MOST_HITS });
}

// `typed` is null if the query is no text. With `here`, the result takes the place of the present address.
async function ask(send, typed, here = null) {
  const ticket = ++latestSearch;
  const preview = ++latestPreview;
  showError("");
  clearHits("Searching…");
  await indexed;
  try {
    const result = await send();
    if (ticket !== latestSearch || element("searching").hidden) return;
    const text = typed ?? result.melody.text;
    const fits = encodeURIComponent(text).length < LONGEST_IN_AN_ADDRESS;
    const values = fits ? { notes: text, tune: typed && result.melody.tune } : { notes: result.melody.text.slice(0, LONGEST_IN_AN_ADDRESS / 3).replace(/\S*$/, "") };
    visited.set(result.id, { result, text, upload, keepsBox: preview !== latestPreview });
    go(here ?? values, { id: result.id }, Boolean(here));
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
      [notes.value, upload] = [visit.text, visit.upload];
      showMelody(visit.result.melody);
    }
    visit.keepsBox = false;
    showHits(visit.result, visit.result.hits.length === FIRST_TOP && !here.top, searchMore);
  } else if (here.notes || here.query_file) {
    const query = Object.fromEntries(QUERY_KEYS.map((key) => [key, here[key]]));
    upload = null;
    ask(() => request(withQuery("/api/search", { ...query, top: here.top ?? FIRST_TOP }), { method: "POST" }), here.notes, here);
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

async function toggleRecording() {
  if (recorder) return recorder.stop();
  const button = element("record");
  let stream;
  try {
    // These filters are made for speech, and take a held note for noise.
    stream = await navigator.mediaDevices.getUserMedia({ audio: { echoCancellation: false, noiseSuppression: false, autoGainControl: false } });
  } catch {
    return showError("The microphone is not available. Allow it for this page, or open a recording instead.");
  }
  stopSound();
  stopTune();
  const chunks = [];
  const timer = setTimeout(() => recorder?.stop(), LONGEST_HUM_MS);
  recorder = new MediaRecorder(stream);
  recorder.addEventListener("dataavailable", (event) => chunks.push(event.data));
  recorder.addEventListener("stop", () => {
    clearTimeout(timer);
    for (const track of stream.getTracks()) track.stop();
    recorder = null;
    Object.assign(button, { textContent: "Hum", ariaPressed: "false" });
    searchFile(new File(chunks, "Your recording"));
  });
  recorder.start();
  Object.assign(button, { textContent: "Stop and search", ariaPressed: "true" });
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
element("record").addEventListener("click", toggleRecording);
element("choose").addEventListener("click", () => element("file").click());
element("file").addEventListener("change", ({ target }) => {
  searchFile(target.files[0]);
  target.value = "";
});
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop" && !element("searching").hidden) searchFile(event.dataTransfer.files[0]);
  });
}
addEventListener("resize", () => showMelody(melody));
