// The collection's files, to choose one from.

import { address, clock, counted, element, go, linkTo, request, showError, showPager, withQuery } from "./common.js";

const FILES_A_PAGE = 50;
let latest = 0;

export async function showFiles() {
  const { contains = "", page = 1 } = address();
  const ticket = ++latest;
  if (document.activeElement !== element("contains")) element("contains").value = contains;
  try {
    const { files, total } = await request(withQuery("/api/files", { contains, skip: (page - 1) * FILES_A_PAGE }));
    if (ticket !== latest) return;
    element("file-count").textContent = counted(total, "file");
    element("file-list").replaceChildren(...files.map(row));
    showPager(element("file-pages"), Number(page), Math.ceil(total / FILES_A_PAGE), (wanted) => go({ ...address(), page: wanted }));
  } catch (error) {
    showError(error.message);
  }
}

function row({ file, name, seconds }) {
  const item = document.createElement("li");
  linkTo(item.appendChild(document.createElement("a")), { view: "recording", file }).textContent = name;
  item.appendChild(document.createElement("span")).textContent = clock(seconds);
  return item;
}

element("contains").addEventListener("input", ({ target }) => go({ view: "files", contains: target.value }, null, true));
