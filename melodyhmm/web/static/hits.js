// The ranked hits, a page at a time.

import { address, baseName, clock, counted, element, go, linkTo, showPager, stopSound, toggleSound, withQuery } from "./common.js";
import { addReview, markFor, marksOf } from "./review.js";

const HITS_A_PAGE = 10;
let latestPage = 0;

const keyOf = (hit) => (hit.transposition === null ? null : Math.round(hit.transposition * 2) / 2 + 0);
const nameOfKey = (shift) => (shift ? `${counted(Math.abs(shift), "semitone")} ${shift > 0 ? "higher" : "lower"}` : "same key");

function facts(hit, melody) {
  const parts = [`${clock(hit.start)}–${clock(hit.end)}`];
  if (hit.transposition !== null) parts.push(nameOfKey(keyOf(hit)));
  if (hit.tempo !== null) parts.push(`tempo ×${hit.tempo.toFixed(2)}`);
  if (hit.measure !== null) parts.push(`part ${hit.track}, bar ${hit.measure}`);
  else if (hit.track !== null) parts.push(`track ${hit.track}`);
  const seconds = melody.notes.reduce((sum, note) => sum + note.seconds, 0);
  if (hit.query_end - hit.query_start < seconds / 2) parts.push(`${clock(hit.query_start)}–${clock(hit.query_end)} of the query`);
  return [...parts, `score ${hit.score.toFixed(1)}`].join(" · ");
}

function card(hit, melody, base, marks, onMore) {
  const item = element("hit").content.firstElementChild.cloneNode(true);
  const url = `${base}/hits/${hit.rank}`;
  const name = hit.title ? `${hit.title} (${baseName(hit.file)})` : baseName(hit.file);
  const label = (melody.title ?? melody.name.replace(/\.[a-z][a-z0-9]{1,8}$/i, "")).replace(/\s+/g, " ");
  const stretch = { start: hit.start, end: hit.end, label };
  Object.assign(item.querySelector("h3"), { textContent: `${hit.rank}. ${name}`, title: hit.file });
  item.querySelector("p").textContent = facts(hit, melody);
  Object.assign(item.querySelector(".badge"), { textContent: hit.match ? "match" : "may be chance", className: hit.match ? "badge match" : "badge" });
  item.querySelector("source").srcset = `${url}/picture?narrow=true`;
  item.querySelector("img").src = `${url}/picture`;
  const button = item.querySelector(".listen");
  button.setAttribute("aria-label", `Play ${name} from ${clock(hit.start)}`);
  button.addEventListener("click", () => {
    const isMoved = stretch.start !== hit.start || stretch.end !== hit.end;
    toggleSound(button, isMoved ? withQuery("/api/file/audio", { file: hit.file, start: stretch.start, end: stretch.end }) : `${url}/audio`);
  });
  const more = item.querySelector(".more");
  more.setAttribute("aria-label", `Find more like this: ${name} from ${clock(hit.start)}`);
  more.addEventListener("click", () => onMore(`${url}/more`));
  linkTo(item.querySelector(".open"), { view: "recording", file: hit.file, from: hit.start, to: hit.end });
  addReview(item, hit.file, stretch, markFor(stretch, marks));
  return item;
}

export function clearHits(message) {
  latestPage++;
  stopSound();
  element("summary").textContent = message;
  for (const id of ["downloads", "filters", "overlay", "pages", "deeper"]) element(id).hidden = true;
  element("hits").replaceChildren();
}

function fillChoices(select, choices, chosen) {
  select.replaceChildren(select.options[0], ...choices.map(([value, text]) => new Option(text, value)));
  select.value = choices.some(([value]) => String(value) === chosen) ? chosen : "";
}

function filtered(hits) {
  const { only_file, only_key, only_matches } = address();
  const keys = [...new Set(hits.map(keyOf))].filter((key) => key !== null).sort((a, b) => a - b);
  fillChoices(element("only_file"), [...new Set(hits.map((hit) => hit.file))].map((file) => [file, baseName(file)]), only_file);
  fillChoices(element("only_key"), keys.map((key) => [key, nameOfKey(key)]), only_key);
  element("only_matches").checked = Boolean(only_matches);
  const [file, key] = [element("only_file").value, element("only_key").value];
  return hits.filter((hit) => (!file || hit.file === file) && (!key || String(keyOf(hit)) === key) && (!only_matches || hit.match));
}

function offerDownloads(base, hits) {
  const each = new Set(hits.map((hit) => hit.file)).size > 1;
  for (const link of element("downloads").querySelectorAll("a")) link.href = withQuery(`${base}/download`, { format: link.dataset.format, each });
}

export async function showHits({ id, hits, melody }, hasMore, onMore) {
  const base = `/api/searches/${id}`;
  const matches = hits.filter((hit) => hit.match).length;
  const kept = filtered(hits);
  const pages = Math.max(1, Math.ceil(kept.length / HITS_A_PAGE));
  const page = Math.min(Math.max(1, Math.floor(Number(address().page)) || 1), pages);
  const shown = kept.slice((page - 1) * HITS_A_PAGE, page * HITS_A_PAGE);
  const ticket = ++latestPage;
  const files = [...new Set(shown.map((hit) => hit.file))];
  const marks = await Promise.all(files.map(marksOf));
  if (ticket !== latestPage) return;
  const none = hits.length ? "No match. These are the nearest places, but chance can explain them." : "No match.";
  const narrowed = kept.length < hits.length ? ` · ${kept.length} of ${hits.length} places shown` : "";
  stopSound();
  element("summary").textContent = (matches ? counted(matches, "match", "matches") : none) + narrowed;
  offerDownloads(base, hits);
  element("downloads").hidden = element("filters").hidden = !hits.length;
  const ranks = kept.filter((hit) => hit.match).slice(0, 100).map((hit) => `rank=${hit.rank}`);
  element("overlay").hidden = ranks.length < 2;
  if (ranks.length > 1) {
    element("overlay").querySelector("source").srcset = `${base}/overlay?narrow=true&${ranks.join("&")}`;
    element("overlay").querySelector("img").src = `${base}/overlay?${ranks.join("&")}`;
  }
  element("hits").replaceChildren(...shown.map((hit) => card(hit, melody, base, marks[files.indexOf(hit.file)], onMore)));
  element("deeper").hidden = !hasMore || page < pages;
  showPager(element("pages"), page, pages, (wanted) => {
    go({ ...address(), page: wanted }, history.state);
    element("summary").scrollIntoView();
  });
}

for (const id of ["only_file", "only_key", "only_matches"]) {
  element(id).addEventListener("change", ({ target }) => {
    const value = target.type === "checkbox" ? target.checked || null : target.value;
    go({ ...address(), [id]: value, page: null }, history.state, true);
  });
}
