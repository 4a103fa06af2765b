// The ranked hits. File names are only ever set as text, never as markup.

import { stopTune } from "./tune.js";

const element = (id) => document.getElementById(id);
const player = element("player");
let playing = null;

export const counted = (count, noun, plural = `${noun}s`) => `${count.toLocaleString("en")} ${count === 1 ? noun : plural}`;

function clock(seconds) {
  const tenths = Math.round(seconds * 10);
  return `${Math.floor(tenths / 600)}:${((tenths % 600) / 10).toFixed(1).padStart(4, "0")}`;
}

function facts(hit, melody) {
  const parts = [`${clock(hit.start)}–${clock(hit.end)}`];
  if (hit.transposition !== null) {
    const shift = Math.round(hit.transposition * 2) / 2;
    parts.push(shift ? `${counted(Math.abs(shift), "semitone")} ${shift > 0 ? "higher" : "lower"}` : "same key");
  }
  if (hit.tempo !== null) parts.push(`tempo ×${hit.tempo.toFixed(2)}`);
  if (hit.measure !== null) parts.push(`part ${hit.track}, bar ${hit.measure}`);
  else if (hit.track !== null) parts.push(`track ${hit.track}`);
  const seconds = melody.notes.reduce((sum, note) => sum + note.seconds, 0);
  if (hit.query_end - hit.query_start < seconds / 2) parts.push(`${clock(hit.query_start)}–${clock(hit.query_end)} of the query`);
  return [...parts, `score ${hit.score.toFixed(1)}`].join(" · ");
}

export function stopHit() {
  player.pause();
  playing?.setAttribute("aria-pressed", "false");
  playing = null;
}
player.addEventListener("ended", stopHit);

function toggle(button, url, onError) {
  const wasPlaying = playing === button;
  stopHit();
  stopTune();
  if (wasPlaying) return;
  playing = button;
  button.setAttribute("aria-pressed", "true");
  player.src = url;
  player.play().catch((error) => {
    if (error.name === "AbortError") return;
    stopHit();
    onError("This hit cannot be played. Its file may have been moved or changed.");
  });
}

function card(hit, melody, base, onError, onMore) {
  const item = element("hit").content.cloneNode(true);
  const url = `${base}/hits/${hit.rank}`;
  const file = hit.file.split(/[\\/]/).pop();
  const name = hit.title ? `${hit.title} (${file})` : file;
  Object.assign(item.querySelector("h3"), { textContent: `${hit.rank}. ${name}`, title: hit.file });
  item.querySelector("p").textContent = facts(hit, melody);
  Object.assign(item.querySelector(".badge"), { textContent: hit.match ? "match" : "may be chance", className: hit.match ? "badge match" : "badge" });
  item.querySelector("source").srcset = `${url}/picture?narrow=true`;
  item.querySelector("img").src = `${url}/picture`;
  const button = item.querySelector(".listen");
  button.setAttribute("aria-label", `Play ${name} from ${clock(hit.start)}`);
  button.addEventListener("click", () => toggle(button, `${url}/audio`, onError));
  const more = item.querySelector(".more");
  more.setAttribute("aria-label", `Find more like this: ${name} from ${clock(hit.start)}`);
  more.addEventListener("click", () => onMore(`${url}/more`));
  return item;
}

export function clearHits(message) {
  stopHit();
  element("summary").textContent = message;
  element("downloads").hidden = true;
  element("hits").replaceChildren();
}

export function showHits({ id, hits, melody }, onError, onMore) {
  const base = `/api/searches/${id}`;
  const matches = hits.filter((hit) => hit.match).length;
  const none = hits.length ? "No match. These are the nearest places, but chance can explain them." : "No match.";
  clearHits(matches ? counted(matches, "match", "matches") : none);
  element("csv").href = `${base}/download?format=csv`;
  element("labels").href = `${base}/download?format=audacity`;
  element("downloads").hidden = !hits.length;
  element("hits").append(...hits.map((hit) => card(hit, melody, base, onError, onMore)));
}
