// The collection's recordings, to choose one from.

import { address, go, linkTo, pageInAddress } from "../common/address.js";
import { request, turns, withQuery } from "../common/api.js";
import { element, make, showPager } from "../common/dom.js";
import { reporting } from "../common/notices.js";
import { clock, counted } from "../common/text.js";

const FILES_A_PAGE = 50;
const nextTurn = turns();

function row({ file, name, seconds, marks, proposals }) {
  const link = linkTo(make("a", {}, name), { view: "recording", file });
  const counts = [marks && counted(marks, "mark"), proposals && counted(proposals, "proposal")].filter(Boolean);
  return make("li", {}, link, make("span", {}, counts.join(", ")), make("span", {}, clock(seconds)));
}

export async function showFiles() {
  const { contains = "" } = address();
  const page = pageInAddress();
  const isLatest = nextTurn();
  if (document.activeElement !== element("contains")) element("contains").value = contains;
  const { files, total } = await request(withQuery("/api/files", { contains, skip: (page - 1) * FILES_A_PAGE }));
  if (!isLatest()) return;
  const list = element("file-list");
  const focused = [...list.querySelectorAll("a")].indexOf(document.activeElement);
  element("file-count").textContent = counted(total, "file");
  list.replaceChildren(...files.map(row));
  list.querySelectorAll("a")[focused]?.focus();
  const pages = Math.ceil(total / FILES_A_PAGE);
  showPager(element("file-pages"), page, pages, (wanted) => go({ ...address(), page: wanted }));
}

element("contains").addEventListener("input", ({ target }) =>
  go({ view: "files", contains: target.value }, null, true),
);
addEventListener("changed", () => address().view === "files" && reporting(showFiles)());
