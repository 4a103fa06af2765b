// The page's one audio element. Whatever starts to play stops what played before.

import { withQuery } from "./api.js";
import { element } from "./dom.js";
import { showError } from "./notices.js";

export const player = element("player");
let playing = null;

export const soundOf = ({ file, start, end }) => withQuery("/api/file/audio", { file, start, end });

export const isPlaying = (button) => playing?.button === button;

export function stopSound() {
  player.pause();
  playing?.button.setAttribute("aria-pressed", "false");
  playing = null;
  dispatchEvent(new Event("silenced"));
}

// Plays a sound, and shows a button as pressed meanwhile. `onEnd` is called if the sound comes to its end.
export function playSound(button, url, { rate = 1, loop = false, onEnd } = {}) {
  stopSound();
  playing = { button, onEnd };
  button.setAttribute("aria-pressed", "true");
  player.src = url;
  player.loop = loop;
  player.playbackRate = rate; // browsers keep the pitch
  player.play().catch((error) => {
    if (error.name === "AbortError") return;
    stopSound();
    // A browser plays nothing until the user has touched the page, which is no fault.
    if (error.name !== "NotAllowedError") showError("This cannot be played. Its file may have been moved or changed.");
  });
}

export function toggleSound(button, url) {
  if (isPlaying(button)) stopSound();
  else playSound(button, url);
}

player.addEventListener("ended", () => {
  const onEnd = playing?.onEnd;
  stopSound();
  onEnd?.();
});
