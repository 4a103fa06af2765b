// The ranked hits, a page at a time, and what can be done with all of them.

import { address, go, linkTo, pageInAddress } from "../common/address.js";
import { turns, withQuery } from "../common/api.js";
import { element, make, showPager } from "../common/dom.js";
import { showNotice } from "../common/notices.js";
import { stopSound } from "../common/player.js";
import { counted } from "../common/text.js";
import { keepsMarks, markAll } from "../figures/store.js";
import { filtered } from "./filters.js";
import { hitCard } from "./hit-card.js";
import { marksOf } from "./verdicts.js";

const HITS_A_PAGE = 10;
const MOST_OVERLAID = 100;
const nextTurn = turns();
const labels = new Map(); // the figure that a search's matches were marked as, by the search's id

export function clearHits(message) {
  nextTurn();
  stopSound();
  element("summary").textContent = message;
  for (const id of ["downloads", "filters", "mark-hits", "overlay", "pages", "deeper"]) element(id).hidden = true;
  element("hits").replaceChildren();
}

function labelOf({ id, melody }) {
  const withoutSuffix = melody.name.replace(/\.[a-z][a-z0-9]{1,8}$/i, "");
  return labels.get(id) ?? (melody.title ?? withoutSuffix).replace(/\s+/g, " ");
}

function showSummary(hits, kept) {
  const matches = hits.filter((hit) => hit.match).length;
  const none = hits.length ? "No match. These are the nearest places, but chance can explain them." : "No match.";
  const narrowed = kept.length < hits.length ? ` · ${kept.length} of ${hits.length} places shown` : "";
  element("summary").textContent = (matches ? counted(matches, "match", "matches") : none) + narrowed;
  element("filters").hidden = !hits.length;
}

function offerDownloads(base, hits) {
  const each = new Set(hits.map((hit) => hit.file)).size > 1;
  element("downloads").hidden = !hits.length;
  for (const link of element("downloads").querySelectorAll("a")) {
    link.href = withQuery(`${base}/download`, { format: link.dataset.format, each });
  }
}

function showOverlay(base, matches) {
  const ranks = matches.slice(0, MOST_OVERLAID).map((hit) => `rank=${hit.rank}`);
  element("overlay").hidden = ranks.length < 2;
  if (ranks.length < 2) return;
  element("overlay").querySelector("source").srcset = `${base}/overlay?narrow=true&${ranks.join("&")}`;
  element("overlay").querySelector("img").src = `${base}/overlay?${ranks.join("&")}`;
}

// The first so many hits become marks. Unless the user says otherwise, that is up to the last match.
async function offerMarking(result, kept) {
  const form = element("mark-hits");
  const count = element("hits-count");
  count.max = kept.length;
  count.value = Math.max(1, kept.findLastIndex((hit) => hit.match) + 1);
  form.onsubmit = async (event) => {
    event.preventDefault();
    const name = element("hits-figure").value;
    const step = await markAll(kept.slice(0, count.valueAsNumber), name);
    if (!step) return;
    labels.set(result.id, name);
    const link = linkTo(make("a", {}, "See them side by side"), { view: "gallery", figure: step.added[0]?.label });
    showNotice(`${counted(count.valueAsNumber, "hit is", "hits are")} now marked as ${name}. `, link);
    go(address(), history.state, true);
  };
  form.hidden = !kept.length || !(await keepsMarks);
}

export async function showHits(result, hasMore, onMore) {
  const { id, hits, melody } = result;
  const base = `/api/searches/${id}`;
  const kept = filtered(hits);
  const pages = Math.max(1, Math.ceil(kept.length / HITS_A_PAGE));
  const page = Math.min(pageInAddress(), pages);
  const shown = kept.slice((page - 1) * HITS_A_PAGE, page * HITS_A_PAGE);
  const isLatest = nextTurn();
  const files = [...new Set(shown.map((hit) => hit.file))];
  const marks = await Promise.all(files.map(marksOf));
  if (!isLatest()) return;

  stopSound();
  showSummary(hits, kept);
  offerDownloads(base, hits);
  offerMarking(result, kept);
  showOverlay(
    base,
    kept.filter((hit) => hit.match),
  );
  const common = { melody, label: labelOf(result), onMore };
  const card = (hit) =>
    hitCard(hit, { ...common, url: `${base}/hits/${hit.rank}`, marks: marks[files.indexOf(hit.file)] });
  element("hits").replaceChildren(...shown.map(card));
  element("deeper").hidden = !hasMore || page < pages;
  showPager(element("pages"), page, pages, (wanted) => {
    go({ ...address(), page: wanted }, history.state);
    element("summary").scrollIntoView();
  });
}
