// The open recording's transcription: its notes over the pitch curve, their sound, and their downloads.

import { request, turns, withQuery } from "../common/api.js";
import { element } from "../common/dom.js";
import { reporting } from "../common/notices.js";
import { stopSound } from "../common/player.js";
import { counted } from "../common/text.js";
import { desk, timeline } from "./desk.js";

const nextHearing = turns();
const button = element("transcribe");

function show(transcription, summary) {
  if (desk.transcription?.isHeard) stopSound();
  desk.transcription = transcription;
  element("transcribed").textContent = summary;
  element("note-tools").hidden = !transcription?.notes.length;
  timeline.redraw();
}

function summaryOf({ notes, tunings }) {
  if (!notes.length) return "No notes were heard.";
  const [cents] = Object.values(tunings);
  return `${counted(notes.length, "note")}, tuned ${Math.abs(cents)} cents ${cents < 0 ? "below" : "above"} A4 = 440 Hz.`;
}

// Transcribes the open recording while the button is pressed, and otherwise shows no notes.
const update = reporting(async () => {
  const isLatest = nextHearing();
  if (button.ariaPressed !== "true") return show(null, "");
  const asked = { file: desk.recording.file, fineness: element("fineness").value, frontend: element("grid").value };
  show(null, "Listening…");
  try {
    const answer = await request(withQuery("/api/file/notes", asked));
    if (!isLatest()) return;
    for (const link of element("note-tools").querySelectorAll("a")) {
      link.href = withQuery(`/api/file/${link.dataset.route ?? "notes"}`, { ...asked, format: link.dataset.format });
    }
    show({ asked, notes: answer.notes, isHeard: element("hear-notes").checked }, summaryOf(answer));
  } catch (error) {
    if (!isLatest()) return;
    button.ariaPressed = "false";
    show(null, "");
    throw error;
  }
});

button.onclick = () => {
  button.ariaPressed = String(button.ariaPressed !== "true");
  if (button.ariaPressed === "true" && !element("with-pitch").checked) element("with-pitch").click();
  update();
};
element("fineness").onchange = update;
element("grid").onchange = update;
element("hear-notes").onchange = () => {
  stopSound();
  desk.transcription.isHeard = element("hear-notes").checked;
};
addEventListener("opened", () => {
  // A review has no controls for notes, and must play the recording itself.
  if (element("transcription").hidden) button.ariaPressed = "false";
  update();
});
