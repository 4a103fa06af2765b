// Patterns that discovery found, and tunes that labelling found. Each can be looked at, and made a figure's marks.

import { go, placeOf } from "../common/address.js";
import { send, withQuery } from "../common/api.js";
import { element, fromTemplate, onFilesChosen } from "../common/dom.js";
import { reporting, showError, showNotice } from "../common/notices.js";
import { counted } from "../common/text.js";
import { markAll } from "../figures/store.js";
import { desk, timeline } from "./desk.js";

// Each group has a `label` and its `places`. They are kept for as long as the tab is.
let groups = JSON.parse(sessionStorage.getItem("suggestions") ?? "[]");

function showPlaces(group) {
  desk.suggestions = group.places.map((place) => ({ ...place, label: group.label }));
  const here = group.places.find((place) => place.file === desk.recording.file);
  go(placeOf(here ?? group.places[0]));
}

async function makeMarks(group, name) {
  if (!(await markAll(group.places, name))) return;
  showNotice(`${counted(group.places.length, "place is", "places are")} now marked as ${name}.`);
  keep(groups.filter((other) => other !== group));
  timeline.canvas.focus();
}

function row(group) {
  const item = fromTemplate("suggestion");
  const input = item.querySelector("input");
  const files = new Set(group.places.map((place) => place.file)).size;
  const where = files > 1 ? ` in ${files} recordings` : "";
  input.value = group.label;
  item.querySelector("span").textContent = counted(group.places.length, "place") + where;
  item.querySelector(".show").onclick = () => showPlaces(group);
  item.querySelector("form").onsubmit = (event) => {
    event.preventDefault();
    makeMarks(group, input.value);
  };
  return item;
}

function keep(found) {
  groups = found;
  sessionStorage.setItem("suggestions", JSON.stringify(groups));
  desk.suggestions = [];
  element("suggestions").replaceChildren(...groups.map(row));
  element("forget-suggestions").hidden = !groups.length;
  timeline.redraw();
}

const placeIn = ({ file, start, end }) => ({ file, start, end });

// Shows what is being done until the answer comes, and then the first group's places.
async function find(doing, url, body, groupsOf, nothing) {
  showError("");
  element("found").textContent = doing;
  try {
    keep(groupsOf(await send("POST", url, body)));
    desk.suggestions = groups[0]?.places.map((place) => ({ ...place, label: groups[0].label })) ?? [];
    element("found").textContent = groups.length ? "" : nothing;
    element("suggestions").scrollIntoView({ block: "nearest" });
  } catch (error) {
    element("found").textContent = "";
    throw error;
  }
}

const discover = reporting((url) => {
  const groupsOf = ({ patterns }) =>
    patterns.map(({ rank, occurrences }) => ({ label: `pattern ${rank}`, places: occurrences.map(placeIn) }));
  return find("Comparing…", url, null, groupsOf, "No pattern. Chance can explain all that comes again.");
});

const label = reporting(([upload]) => {
  const url = withQuery("/api/file/label", { file: desk.recording.file, name: upload.name });
  const groupsOf = ({ segments }) =>
    [...Map.groupBy(segments, (own) => own.label)].map(([label, own]) => ({ label, places: own.map(placeIn) }));
  return find("Labelling…", url, upload, groupsOf, "None of it was found in this recording.");
});

element("discover").onclick = () => discover(withQuery("/api/file/discover", { file: desk.recording.file }));
element("discover-all").onclick = () => discover("/api/discover");
element("forget-suggestions").onclick = () => keep([]);
onFilesChosen("label-with", "labeller", label);
keep(groups);
