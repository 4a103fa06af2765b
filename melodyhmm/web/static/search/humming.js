// Recording a hummed query with the microphone.

import { showError } from "../common/notices.js";
import { stopSound } from "../common/player.js";

const LONGEST_MILLISECONDS = 30_000;
// These filters are made for speech, and take a held note for noise.
const UNFILTERED = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
let recorder = null;

// Starts to record, or stops and gives the recording to `onFile`.
export async function toggleRecording(button, onFile) {
  if (recorder) return recorder.stop();
  let stream;
  try {
    stream = await navigator.mediaDevices.getUserMedia({ audio: UNFILTERED });
  } catch {
    return showError("The microphone is not available. Allow it for this page, or open a recording instead.");
  }
  stopSound();
  const chunks = [];
  const timer = setTimeout(() => recorder?.stop(), LONGEST_MILLISECONDS);
  recorder = new MediaRecorder(stream);
  recorder.addEventListener("dataavailable", (event) => chunks.push(event.data));
  recorder.addEventListener("stop", () => {
    clearTimeout(timer);
    for (const track of stream.getTracks()) track.stop();
    recorder = null;
    Object.assign(button, { textContent: "Hum", ariaPressed: "false" });
    onFile(new File(chunks, "Your recording"));
  });
  recorder.start();
  Object.assign(button, { textContent: "Stop and search", ariaPressed: "true" });
}
