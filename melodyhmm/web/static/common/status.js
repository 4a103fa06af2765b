// Whether the collection is ready, and which of its files could not be read.

import { request } from "./api.js";
import { element } from "./dom.js";
import { showLines } from "./notices.js";
import { counted } from "./text.js";
import { pause } from "./waiting.js";

const POLL_MILLISECONDS = 400;

function showReady(status) {
  const minutes = Math.max(1, Math.round(status.seconds / 60));
  const length = minutes < 120 ? counted(minutes, "minute") : counted(Math.round(minutes / 60), "hour");
  element("status").textContent = `${counted(status.files, "file")}, ${length}`;
  element("kept").textContent = status.marks ? `Your work is kept in ${status.marks}` : "Marks are not kept.";
  const skipped = status.skipped.map(({ file, reason }) => `${file}: ${reason}`);
  showLines(element("skipped"), `${counted(skipped.length, "file")} could not be read`, skipped);
}

function showIndexing({ done, total }) {
  element("status").textContent = total ? `Indexing: ${done} of ${counted(total, "file")}` : "Looking for files…";
  if (total) Object.assign(element("indexing"), { max: total, value: done });
}

// Shows the progress of indexing, and gives the server's status once that has ended.
export async function watchIndexing() {
  for (;;) {
    const status = await request("/api/status").catch((error) => ({ state: "failed", error: error.message }));
    element("indexing").hidden = status.state !== "indexing";
    if (status.state === "failed") element("status").textContent = `Nothing to search. ${status.error}`;
    else if (status.state === "ready") showReady(status);
    else showIndexing(status);
    if (status.state !== "indexing") return status;
    await pause(POLL_MILLISECONDS);
  }
}

export const indexed = watchIndexing();
