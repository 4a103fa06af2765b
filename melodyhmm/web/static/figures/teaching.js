// The Teach button, with the progress of the job that it starts and a way to stop it.

import { linkTo } from "../common/address.js";
import { request, send, withQuery } from "../common/api.js";
import { element, make, onFilesChosen } from "../common/dom.js";
import { reporting, showError, showNotice } from "../common/notices.js";
import { clock, counted } from "../common/text.js";
import { pause } from "../common/waiting.js";
import { keepsMarks, refresh, settled, store } from "./store.js";

const POLL_MILLISECONDS = 500;
let isWatching = false;

// The window gets the event "teaching" when this has changed.
export const isTeaching = () => !element("job").hidden;

function showJob(job) {
  const isRunning = job.state === "running";
  const hadFocus = document.activeElement === element(isRunning ? "teach" : "stop");
  if (isTeaching() !== isRunning) queueMicrotask(() => dispatchEvent(new Event("teaching")));
  element("teach").hidden = isRunning;
  element("job").hidden = !isRunning;
  if (hadFocus) element(isRunning ? "job" : "teach").focus();
  if (!isRunning) return;
  element("stage").textContent = `${job.stage} · ${clock(job.seconds, 0)}`;
  if (job.total) Object.assign(element("job-progress"), { max: job.total, value: job.done });
  else element("job-progress").removeAttribute("value");
}

function announce(job) {
  if (job.state === "failed") showError(`Teaching failed: ${job.error}`);
  if (job.state === "stopped") showNotice("Stopped. Your marks and the earlier proposals are as they were.");
  if (job.state === "idle") showError("The server was restarted while it was teaching. No mark is lost; teach again.");
  if (job.state !== "done") return;
  const proposals = store.figures.reduce((sum, figure) => sum + figure.proposals, 0);
  const link = linkTo(make("a", {}, "Review the doubtful ones"), { view: "review" });
  showNotice(`Every recording is labelled, with ${counted(proposals, "proposal")}. `, link);
}

// Follows a job until it ends. While the server does not answer, it keeps asking.
async function watch(first) {
  showJob(first);
  if (isWatching) return;
  isWatching = true;
  let job = first;
  while (job.state === "running") {
    await pause(POLL_MILLISECONDS);
    job = await request("/api/teaching").catch(() => ({ ...job, stage: "The server does not answer" }));
    if (job.state === "running") showJob(job);
  }
  await refresh();
  isWatching = false;
  showJob(job);
  announce(job);
}

const start = reporting(async (url, body) => {
  showError("");
  await settled();
  await watch(await send("POST", url, body));
});

export const teach = () => start("/api/teaching");

// A job may have been started before a reload, or in another tab.
const resume = reporting(async () => {
  if (!(await keepsMarks)) return;
  const job = await request("/api/teaching");
  if (job.state === "running") await watch(job);
});

element("teach").addEventListener("click", teach);
element("stop").addEventListener(
  "click",
  reporting(() => send("DELETE", "/api/teaching")),
);
element("label-new").addEventListener("click", () => start("/api/labelling"));
onFilesChosen("label-all", "classifier", ([file]) => start(withQuery("/api/labelling", { name: file.name }), file));
addEventListener("changed", () => {
  const count = store.lesson?.new_files ?? 0;
  element("label-new").hidden = !count;
  element("label-new").textContent = `Label ${counted(count, "new recording")}`;
});
addEventListener("focus", resume);
resume();
