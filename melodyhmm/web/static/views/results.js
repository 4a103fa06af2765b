// The results: a summary of each figure, and everything that can be taken away.

import { address, linkTo } from "../common/address.js";
import { request, withQuery } from "../common/api.js";
import { element, make } from "../common/dom.js";
import { reporting } from "../common/notices.js";
import { counted, percent } from "../common/text.js";
import { colourOf, figureNamed, store } from "../figures/store.js";

const FOLLOWERS_SHOWN = 3;
let drawn = null; // what the view shows; replacing its links for nothing would take the focus from them

function swatch(name, tag = "span") {
  const made = make(tag, { className: "swatch", title: name }, name);
  made.style.setProperty("--colour", colourOf(name));
  return made;
}

function followers({ followed_by: all }) {
  const total = all.reduce((sum, { count }) => sum + count, 0);
  const share = (count) => make("small", {}, percent(count / total));
  return all.slice(0, FOLLOWERS_SHOWN).map(({ label, count }) => make("span", {}, swatch(label), " ", share(count)));
}

function heldOut(figure) {
  const trial = figure?.held_out;
  if (!trial) return figure?.needs_more ? "▲ needs more" : "";
  const parts = [`${trial.found} of ${trial.marks}`];
  if (trial.false_alarms) parts.push(`${trial.false_alarms} false`);
  if (trial.taken_for) parts.push(`taken for ${trial.taken_for}`);
  return (figure.needs_more ? "▲ " : "") + parts.join(", ");
}

function row(summary) {
  const seconds = (name) => summary[name]?.toFixed(summary.median < 0.2 ? 3 : 2) ?? "";
  const numbers = [summary.count, summary.person, summary.model, ...["shortest", "median", "longest"].map(seconds)];
  const figure = figureNamed(summary.label);
  const link = linkTo(swatch(summary.label, "a"), { view: "gallery", figure: summary.label });
  return make(
    "tr",
    {},
    make("th", { scope: "row" }, link),
    ...numbers.map((number) => make("td", { className: "number" }, String(number))),
    make("td", { className: "number" }, figure?.sureness ? percent(figure.sureness) : ""),
    make("td", { className: figure?.needs_more ? "weak" : "" }, heldOut(figure)),
    make("td", { className: "followers" }, ...followers(summary)),
  );
}

function showClassifiers() {
  const { lesson } = store;
  const earlier = lesson?.classifiers.filter((number) => number !== lesson.classifier) ?? [];
  const link = (number) => make("a", { href: withQuery("/api/classifier", { number }), download: "" }, String(number));
  element("get-classifier").hidden = !lesson;
  element("earlier-classifiers").replaceChildren(...(earlier.length ? ["Earlier ones:", ...earlier.map(link)] : []));
  element("classifier-note").textContent = lesson?.marks_changed ? "It has not learned from your latest changes." : "";
}

export async function showResults() {
  const { figures } = await request("/api/summary");
  const wanted = JSON.stringify([figures, store.figures, store.lesson]);
  if (wanted === drawn) return;
  drawn = wanted;
  const total = (name) => figures.reduce((sum, figure) => sum + figure[name], 0);
  const makers = `${total("person").toLocaleString("en")} marked by you, and ${total("model").toLocaleString("en")}`;
  element("results-title").textContent = counted(total("count"), "occurrence");
  element("results-makers").textContent = total("count")
    ? `${makers} found by the model`
    : "Open a recording, and mark a figure.";
  element("take-away").hidden = element("summary-table").hidden = !total("count");
  element("summary-rows").replaceChildren(...figures.map(row));
  showClassifiers();
}

addEventListener("changed", () => address().view === "results" && reporting(showResults)());
