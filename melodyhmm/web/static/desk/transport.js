// Playing at the desk: a moving cursor that the view follows, looping, and slower playing at the same pitch.

import { withQuery } from "../common/api.js";
import { element } from "../common/dom.js";
import { isPlaying, player, playSound, soundOf, stopSound } from "../common/player.js";
import { holds } from "../common/stretches.js";
import { desk, moveCursor, timeline, view } from "./desk.js";

const PIECE_SECONDS = 120; // a longer stretch is fetched a piece at a time
const button = element("hear");
let playing = null; // the start of the `piece` that sounds, and whether that `isWhole` of what is to be played

const isLooping = () => element("loop").ariaPressed === "true";

function soundBetween(start, end) {
  if (desk.transcription?.isHeard)
    return withQuery("/api/file/notes/audio", { ...desk.transcription.asked, start, end });
  return soundOf({ file: desk.recording.file, start, end });
}

function playPiece(stretch, start) {
  const end = Math.min(stretch.end, start + PIECE_SECONDS);
  function onEnd() {
    if (end < stretch.end) playPiece(stretch, end);
    else if (isLooping()) playPiece(stretch, stretch.start);
  }
  const isWhole = start === stretch.start && end === stretch.end;
  const settings = { rate: Number(element("speed").value), loop: isWhole && isLooping(), onEnd };
  playSound(button, soundBetween(start, end), settings);
  const own = { piece: start, isWhole };
  playing = own;
  requestAnimationFrame(() => followSound(own));
}

function followSound(own) {
  if (playing !== own) return;
  const time = own.piece + player.currentTime;
  // The view turns its page only if the cursor has just left it, so that the user can look elsewhere meanwhile.
  const wasInView = desk.playhead === null || holds(view, desk.playhead);
  if (wasInView && !holds(view, time) && !timeline.isHeld) view.show(time - 0.05 * view.span);
  desk.playhead = time;
  timeline.redraw();
  requestAnimationFrame(() => followSound(own));
}

export function play({ start, end }) {
  playPiece({ start, end: Math.min(end, desk.recording.seconds) }, start);
}

// Plays a stretch; by default the selection, or else from the cursor on. If something plays, it stops there instead.
export function togglePlaying(stretch = desk.selection) {
  if (isPlaying(button)) {
    const time = desk.playhead;
    stopSound();
    if (!desk.selection && time !== null) moveCursor(time);
    return;
  }
  const start = holds(view, desk.cursor) && desk.cursor < view.seconds - 0.01 ? desk.cursor : view.start;
  play(stretch ?? (isLooping() ? view : { start, end: view.seconds }));
}

export function toggleLoop() {
  element("loop").ariaPressed = String(!isLooping());
  if (playing) player.loop = playing.isWhole && isLooping();
}

button.addEventListener("click", () => togglePlaying());
element("loop").addEventListener("click", toggleLoop);
element("speed").addEventListener("change", () => {
  if (playing) player.playbackRate = Number(element("speed").value);
});
addEventListener("silenced", () => {
  playing = null;
  desk.playhead = null;
  timeline.redraw();
});
