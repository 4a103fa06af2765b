// A tune's sound, its piano roll, and the on-screen keys.

const NAMES = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"];
const LOWEST_KEY = 55;
const HIGHEST_KEY = 79;
let context;
let sounding = [];

export const nameOf = (pitch) => NAMES[((pitch % 12) + 12) % 12] + (Math.floor(pitch / 12) - 1);

export function stopTune() {
  for (const oscillator of sounding) oscillator.stop();
  sounding = [];
}

export function playTune(notes) {
  stopTune();
  context ??= new AudioContext();
  let time = context.currentTime + 0.02;
  for (const { pitches, seconds } of notes) {
    if (pitches.length) {
      const oscillator = new OscillatorNode(context, { type: "triangle", frequency: 440 * 2 ** ((pitches[0] - 69) / 12) });
      const envelope = new GainNode(context, { gain: 0 });
      envelope.gain.setTargetAtTime(0.3, time, 0.008);
      envelope.gain.setTargetAtTime(0, time + seconds * 0.85, 0.02);
      oscillator.connect(envelope).connect(context.destination);
      oscillator.start(time);
      oscillator.stop(time + seconds + 0.1);
      sounding.push(oscillator);
    }
    time += seconds;
  }
}

export function addShape(svg, tag, attributes) {
  const shape = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  return shape;
}

export function drawRoll(svg, melody) {
  svg.replaceChildren();
  svg.setAttribute("aria-label", melody ? `Piano roll of ${melody.text}` : "No notes yet");
  if (!melody) {
    addShape(svg, "text", { x: "50%", y: "54%", "text-anchor": "middle" }).textContent = "Your tune appears here";
    return;
  }
  const pitches = melody.notes.flatMap((note) => note.pitches);
  const top = Math.max(...pitches);
  const range = Math.max(top - Math.min(...pitches), 5);
  const total = melody.notes.reduce((sum, note) => sum + note.seconds, 0);
  let x = 2;
  for (const note of melody.notes) {
    const width = (96 * note.seconds) / total;
    for (const [at, pitch] of note.pitches.entries()) {
      const y = 20 + (64 * (top - pitch)) / range;
      addShape(svg, "rect", { x: `${x}%`, y: `${y}%`, width: `${width}%`, height: 9, rx: 3, class: note.optional ? "optional" : "" });
      if ((width * svg.clientWidth) / 100 > 11 * note.names[at].length) {
        addShape(svg, "text", { x: `${x}%`, y: `${y}%`, dx: 2, dy: -3 }).textContent = note.names[at];
      }
    }
    x += width;
  }
}

export function buildPiano(toolbar, onNote) {
  const pitches = Array.from({ length: HIGHEST_KEY - LOWEST_KEY + 1 }, (_, index) => LOWEST_KEY + index);
  const isWhite = (pitch) => NAMES[pitch % 12].length === 1;
  const keys = pitches.map((pitch, index) => {
    const key = toolbar.appendChild(document.createElement("button"));
    Object.assign(key, { type: "button", className: isWhite(pitch) ? "white" : "black", tabIndex: pitch === 60 ? 0 : -1 });
    key.setAttribute("aria-label", nameOf(pitch));
    if (isWhite(pitch)) key.textContent = pitch % 12 ? NAMES[pitch % 12] : nameOf(pitch);
    else key.style.left = `${(100 * pitches.slice(0, index).filter(isWhite).length) / pitches.filter(isWhite).length}%`;
    key.addEventListener("click", () => {
      playTune([{ pitches: [pitch], seconds: 0.35 }]);
      onNote(nameOf(pitch));
    });
    // The keys are one stop for Tab, and the arrows move among them.
    key.addEventListener("keydown", (event) => {
      const next = keys[index + { ArrowLeft: -1, ArrowRight: 1 }[event.key]];
      if (!next) return;
      for (const other of keys) other.tabIndex = other === next ? 0 : -1;
      next.focus();
    });
    return key;
  });
}
