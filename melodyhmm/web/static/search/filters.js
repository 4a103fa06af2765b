// Choosing among the hits by file, by key and by match. The address holds the choice.

import { address, go } from "../common/address.js";
import { element } from "../common/dom.js";
import { baseName, counted } from "../common/text.js";

// The nearest quarter tone. Adding 0 turns -0 into 0.
export const keyOf = (hit) => (hit.transposition === null ? null : Math.round(hit.transposition * 2) / 2 + 0);

export function nameOfKey(shift) {
  if (!shift) return "same key";
  return `${counted(Math.abs(shift), "semitone")} ${shift > 0 ? "higher" : "lower"}`;
}

// Offers some values, and gives the one that is chosen, or "" for all.
function offer(id, values, nameOf) {
  const select = element(id);
  const wanted = address()[id];
  select.replaceChildren(select.options[0], ...values.map((value) => new Option(nameOf(value), value)));
  select.value = values.some((value) => String(value) === wanted) ? wanted : "";
  return select.value;
}

export function filtered(hits) {
  const keys = [...new Set(hits.map(keyOf))].filter((key) => key !== null).sort((one, other) => one - other);
  const file = offer("only_file", [...new Set(hits.map((hit) => hit.file))], baseName);
  const key = offer("only_key", keys, nameOfKey);
  const onlyMatches = Boolean(address().only_matches);
  element("only_matches").checked = onlyMatches;
  return hits
    .filter((hit) => !file || hit.file === file)
    .filter((hit) => !key || String(keyOf(hit)) === key)
    .filter((hit) => !onlyMatches || hit.match);
}

for (const id of ["only_file", "only_key", "only_matches"]) {
  element(id).addEventListener("change", ({ target }) => {
    const value = target.type === "checkbox" ? target.checked || null : target.value;
    go({ ...address(), [id]: value, page: null }, history.state, true);
  });
}
