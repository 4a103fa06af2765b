// Whether the collection is ready, and which of its files could not be read.

import { counted, element, request } from "./common.js";

function showSkipped(skipped) {
  const details = element("skipped");
  details.hidden = !skipped.length;
  details.querySelector("summary").textContent = `${counted(skipped.length, "file")} could not be read`;
  details.querySelector("ul").replaceChildren();
  for (const { file, reason } of skipped) {
    details.querySelector("ul").appendChild(document.createElement("li")).textContent = `${file}: ${reason}`;
  }
}

export async function watchIndexing() {
  for (;;) {
    const status = await request("/api/status").catch((error) => ({ state: "failed", error: error.message }));
    element("indexing").hidden = status.state !== "indexing";
    if (status.state === "failed") {
      element("status").textContent = `Nothing to search. ${status.error}`;
      return;
    }
    if (status.state === "ready") {
      const minutes = Math.max(1, Math.round(status.seconds / 60));
      const length = minutes < 120 ? counted(minutes, "minute") : counted(Math.round(minutes / 60), "hour");
      element("status").textContent = `${counted(status.files, "file")}, ${length}`;
      element("kept").textContent = status.marks ? `Marks are kept in ${status.marks}` : "Marks are not kept.";
      return showSkipped(status.skipped);
    }
    element("status").textContent = status.total ? `Indexing: ${status.done} of ${counted(status.total, "file")}` : "Looking for files…";
    if (status.total) Object.assign(element("indexing"), { max: status.total, value: status.done });
    await new Promise((resolve) => setTimeout(resolve, 400));
  }
}

export const indexed = watchIndexing();
