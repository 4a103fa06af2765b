// One hit's card: its facts, its picture, its sound and its mark.

import { linkTo, placeOf } from "../common/address.js";
import { fromTemplate } from "../common/dom.js";
import { soundOf, toggleSound } from "../common/player.js";
import { baseName, clock } from "../common/text.js";
import { keyOf, nameOfKey } from "./filters.js";
import { markFor, VerdictControls } from "./verdicts.js";

function facts(hit, melody) {
  const parts = [`${clock(hit.start)}–${clock(hit.end)}`];
  if (hit.transposition !== null) parts.push(nameOfKey(keyOf(hit)));
  if (hit.tempo !== null) parts.push(`tempo ×${hit.tempo.toFixed(2)}`);
  if (hit.measure !== null) parts.push(`part ${hit.track}, bar ${hit.measure}`);
  else if (hit.track !== null) parts.push(`track ${hit.track}`);
  const seconds = melody.notes.reduce((sum, note) => sum + note.seconds, 0);
  const isOfAPart = hit.query_end - hit.query_start < seconds / 2;
  if (isOfAPart) parts.push(`${clock(hit.query_start)}–${clock(hit.query_end)} of the query`);
  return [...parts, `score ${hit.score.toFixed(1)}`].join(" · ");
}

// `url` is that of the hit in the API, `label` is what a mark on it would be called, and `marks` are its file's.
export function hitCard(hit, { melody, url, label, marks, onMore }) {
  const item = fromTemplate("hit");
  const name = hit.title ? `${hit.title} (${baseName(hit.file)})` : baseName(hit.file);
  const stretch = { start: hit.start, end: hit.end, label };
  Object.assign(item.querySelector("h3"), { textContent: `${hit.rank}. ${name}`, title: hit.file });
  item.querySelector("p").textContent = facts(hit, melody);
  item.querySelector(".badge").textContent = hit.match ? "match" : "may be chance";
  item.querySelector(".badge").classList.toggle("match", Boolean(hit.match));
  item.querySelector("source").srcset = `${url}/picture?narrow=true`;
  item.querySelector("img").src = `${url}/picture`;

  const listen = item.querySelector(".listen");
  listen.ariaLabel = `Play ${name} from ${clock(hit.start)}`;
  listen.onclick = () => {
    const isMoved = stretch.start !== hit.start || stretch.end !== hit.end;
    toggleSound(listen, isMoved ? soundOf({ ...stretch, file: hit.file }) : `${url}/audio`);
  };
  const more = item.querySelector(".more");
  more.ariaLabel = `Find more like this: ${name} from ${clock(hit.start)}`;
  more.onclick = () => onMore(`${url}/more`);
  linkTo(item.querySelector(".open"), placeOf(hit));
  new VerdictControls(item, hit.file, stretch, markFor(stretch, marks));
  return item;
}
