// The review: a round of the most doubtful proposals, each played in its context and answered with one key.

import { address, go, linkTo, noteInAddress } from "../common/address.js";
import { request, turns, withQuery } from "../common/api.js";
import { element, make } from "../common/dom.js";
import { reporting } from "../common/notices.js";
import { stopSound } from "../common/player.js";
import { clamp, lengthOf, middleOf, sharedSeconds, widened } from "../common/stretches.js";
import { pause } from "../common/waiting.js";
import { markAs } from "../desk/actions.js";
import { asItem, close, desk, open, select, selectItem, view } from "../desk/desk.js";
import { focusTimeline } from "../desk/focus.js";
import { overrideKeys } from "../desk/keys.js";
import { play, togglePlaying } from "../desk/transport.js";
import { useFigureList } from "../figures/list.js";
import { settled, store } from "../figures/store.js";
import { isTeaching, teach } from "../figures/teaching.js";

const LENGTHS_IN_VIEW = 8;
const DEAF_MILLISECONDS = 300; // a key that comes sooner was meant for the question before
const nextAsking = turns();
// A round keeps its questions even if teaching ends meanwhile, so that none changes under the user's finger.
let round = { questions: [], at: 0, answered: new Set(), total: 0, classifier: null };

const isShown = () => address().view === "review";

const inContext = (stretch) => widened(stretch, clamp(lengthOf(stretch), 0.3, 1));

function answers(mark, question) {
  const isOnIt = sharedSeconds(mark, question) >= 0.5 * Math.min(lengthOf(mark), lengthOf(question));
  return isOnIt && (mark.right || mark.label === question.label);
}

function showWhatComesNext() {
  const { questions, answered } = round;
  let text = `You have answered ${answered.size} of these ${questions.length}.`;
  if (answered.size) text += " Teach again, so that the model learns from your answers.";
  if (!questions.length) text = "Every proposal has its answer.";
  if (!store.lesson) text = "There are no proposals yet. Mark three of each figure, and then press Teach.";
  if (isTeaching()) text = "Teaching is under way. The next round will begin here when it has ended.";
  element("review-text").textContent = text;
  element("teach-again").hidden = !answered.size || isTeaching();
  element("review-more").hidden = round.total <= answered.size;
}

function showPause() {
  close();
  stopSound();
  showWhatComesNext();
  element("review-pause").hidden = false;
  element("review-pause").focus(); // and not its button, which a Space that was meant for playing would press
}

// Asking about a recording makes the server decode it, which for a long one takes some seconds.
function getReady(question) {
  if (!question || question.file === desk.recording.file) return;
  request(withQuery("/api/file", { file: question.file })).catch(() => {}); // its own turn will say what is wrong
}

async function ask(number) {
  const isLatest = nextAsking();
  round.at = clamp(number, 0, round.questions.length);
  const question = round.questions[round.at];
  const place = question ? `${round.at + 1} of ${round.questions.length}` : "";
  element("review-place").textContent = place;
  Object.assign(element("review-progress"), { max: round.questions.length || 1, value: round.at });
  element("question").replaceChildren("Review");
  element("review").ariaBusy = String(Boolean(question));
  if (!question) return showPause();
  if (desk.recording) select(null);
  await settled();
  // The user may go on, or leave the review, during either wait.
  if (!isLatest() || !isShown()) return;
  const isOpen = await open(question.file);
  if (!isOpen || !isLatest()) return;
  element("review-pause").hidden = true;
  element("question").replaceChildren("Is this ", make("b", {}, question.label), "?");
  const mark = desk.marks.find((own) => answers(own, question));
  selectItem(mark ? asItem(mark) : { ...question, kind: "proposal" });
  view.centre(middleOf(question), Math.max(LENGTHS_IN_VIEW * lengthOf(question), 1.2 * lengthOf(inContext(question))));
  focusTimeline();
  play(inContext(question));
  getReady(round.questions[round.at + 1]);
  await pause(DEAF_MILLISECONDS);
  if (isLatest()) element("review").ariaBusy = "false";
}

const turn = reporting((way) => ask(round.at + way));

// A mark that is made elsewhere in the picture is no answer to the question.
async function onAnswer(saving) {
  const number = round.at;
  if (sharedSeconds(desk.selection, round.questions[number]) <= 0) return;
  round.answered.add(number);
  turn(1);
  if (await saving) return;
  round.answered.delete(number);
  turn(number - round.at);
}

function onUnmark() {
  round.answered.delete(round.at);
  turn(0);
}

async function startRound() {
  const figure = address().figure ?? null;
  await settled();
  const { proposals, total } = await request(withQuery("/api/queue", { figure }));
  round = { questions: proposals, at: 0, answered: new Set(), total, classifier: store.lesson?.classifier };
  if (isShown()) await ask(0);
}

function showChoiceOfFigure() {
  const choices = store.figures.map(({ name }) => new Option(name, name, false, name === address().figure));
  element("review-figure").replaceChildren(new Option("Every figure", ""), ...choices);
}

export async function showReview() {
  desk.review = { isReady: () => element("review").ariaBusy === "false", onAnswer, onUnmark };
  overrideKeys({
    j: () => turn(1),
    k: () => turn(-1),
    " ": () => togglePlaying(desk.selection && inContext(desk.selection)),
  });
  useFigureList(markAs);
  showChoiceOfFigure();
  await startRound();
}

element("review-figure").onchange = ({ target }) => go({ view: "review", figure: target.value });
element("review-back").onclick = () => turn(-1);
element("review-skip").onclick = () => turn(1);
element("review-more").onclick = reporting(startRound);
element("teach-again").onclick = () => {
  element("review-pause").focus(); // the button is about to go
  teach();
};
element("review-pause").onkeydown = (event) => {
  if (event.key !== "k") return;
  event.stopPropagation();
  turn(-1);
};
linkTo(element("review-results"), { view: "results" });
addEventListener("teaching", showWhatComesNext);
addEventListener("renamed", ({ detail: renamed }) => {
  if (!isShown()) return;
  if (renamed.has(address().figure)) noteInAddress({ figure: renamed.get(address().figure) });
  if (round.questions.some((own) => renamed.has(own.label))) reporting(startRound)();
});
addEventListener("changed", () => {
  if (!isShown()) return;
  if (document.activeElement !== element("review-figure")) showChoiceOfFigure();
  const isPaused = round.at === round.questions.length;
  if (isPaused && store.lesson?.classifier !== round.classifier) reporting(startRound)();
});
addEventListener("travelled", ({ detail: [mark] }) => {
  const number = round.questions.findIndex((own) => own.file === mark?.file && sharedSeconds(own, mark) > 0);
  if (!isShown() || number < 0) return;
  round.answered.delete(number);
  turn(number - round.at);
});
