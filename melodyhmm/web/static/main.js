// The form: every way to give a tune, and the collection's status.

import { clearHits, counted, showHits, stopHit } from "./hits.js";
import { buildPiano, drawRoll, playTune, stopTune } from "./tune.js";

const LONGEST_HUM_MS = 30_000;
const element = (id) => document.getElementById(id);
const notes = element("notes");
let melody = null;
let upload = null; // the file that the box's notes came from, until they are edited
let recorder = null;
// Answers can arrive out of order; only that to the latest request is shown.
let latestPreview = 0;
let latestSearch = 0;

function showError(message) {
  Object.assign(element("error"), { textContent: message, hidden: !message });
}

function showMelody(value) {
  melody = value;
  drawRoll(element("roll"), melody);
  element("play").disabled = !melody;
  const isOfBook = /\.\w+#\d/.test(melody?.name);
  element("taken").hidden = !(melody?.track || isOfBook || element("track").value);
  element("taken").querySelector("span").textContent = `Taken from ${[isOfBook && melody.name, melody?.track].filter(Boolean).join(", ") || "your choice"}.`;
  notes.rows = Math.min(8, notes.value.split("\n").length);
}

async function request(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error("The server does not answer. Is melodyhmm serve still running?");
  });
  const answer = await response.json().catch(() => ({ error: "The server failed. Its terminal says why." }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function sendQuery(route) {
  // A pasted book can be longer than an address may be.
  const file = upload ?? (/^\s*K:/m.test(notes.value) ? new File([notes.value], "Pasted.abc") : null);
  const query = new URLSearchParams(file ? { name: file.name, query_track: element("track").value } : { notes: notes.value });
  return request(`/api/${route}?${query}`, { method: "POST", body: file });
}

async function edited() {
  upload = null;
  element("track").value = "";
  showError("");
  const ticket = ++latestPreview;
  // Half-typed notes are no error yet, so the roll stays as it is.
  const value = notes.value.trim() ? await sendQuery("melody").catch(() => melody) : null;
  if (ticket === latestPreview) showMelody(value);
}

function search() {
  if (!upload && !notes.value.trim()) return showError("Give a tune first: type it, play it, open a file or hum.");
  show(() => sendQuery("search"), Boolean(upload));
}

function searchMore(url) {
  upload = null;
  notes.focus(); // the button is about to go
  show(() => request(url, { method: "POST" }), true);
}

async function show(send, fillsBox) {
  const ticket = ++latestSearch;
  const preview = ++latestPreview;
  showError("");
  clearHits("Searching…");
  await indexed;
  try {
    const result = await send();
    if (ticket !== latestSearch) return;
    if (preview === latestPreview) {
      if (fillsBox) notes.value = result.melody.text;
      showMelody(result.melody);
    }
    showHits(result, showError, searchMore);
    watchIndexing(); // the collection may have changed
  } catch (error) {
    if (ticket !== latestSearch) return;
    if (!element("track").value) upload = null;
    clearHits("");
    showError(error.message);
  }
}

function searchFile(file) {
  if (!file) return;
  upload = file;
  element("track").value = "";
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
  stopHit();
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

function showSkipped(skipped) {
  const details = element("skipped");
  details.hidden = !skipped.length;
  details.querySelector("summary").textContent = `${counted(skipped.length, "file")} could not be read`;
  details.querySelector("ul").replaceChildren();
  for (const { file, reason } of skipped) {
    details.querySelector("ul").appendChild(document.createElement("li")).textContent = `${file}: ${reason}`;
  }
}

async function watchIndexing() {
  for (;;) {
    const status = await request("/api/status").catch((error) => ({ state: "failed", error: error.message }));
    element("indexing").hidden = status.state !== "indexing";
    if (status.state === "failed") {
      element("status").textContent = `Nothing to search. ${status.error}`;
      return;
    }
    if (status.state === "ready") {
      const minutes = Math.max(1, Math.round(status.seconds / 60));
      const length = minutes < 120 ? counted(minutes, "minute") : counted(Math.round(minutes / 60), "hour");
      element("status").textContent = `${counted(status.files, "file")}, ${length}`;
      return showSkipped(status.skipped);
    }
    element("status").textContent = status.total ? `Indexing: ${status.done} of ${counted(status.total, "file")}` : "Looking for files…";
    if (status.total) Object.assign(element("indexing"), { max: status.total, value: status.done });
    await new Promise((resolve) => setTimeout(resolve, 400));
  }
}

function setNotes(text) {
  notes.value = text.trim();
  edited();
}

const indexed = watchIndexing();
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
  stopHit();
  playTune(melody.notes);
});
element("undo").addEventListener("click", () => setNotes(notes.value.replace(/\S+\s*$/, "")));
element("clear").addEventListener("click", () => {
  stopTune();
  setNotes("");
});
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
    if (type === "drop") searchFile(event.dataTransfer.files[0]);
  });
}
addEventListener("resize", () => showMelody(melody));
