// Playing a typed tune in the browser.

const LOUDNESS = 0.3;
const HELD_SHARE = 0.85; // of each note, so that repeated notes can be told apart
let context;
let sounding = [];

export function stopTune() {
  for (const oscillator of sounding) oscillator.stop();
  sounding = [];
}

function playNote(pitch, time, seconds) {
  const oscillator = new OscillatorNode(context, { type: "triangle", frequency: 440 * 2 ** ((pitch - 69) / 12) });
  const envelope = new GainNode(context, { gain: 0 });
  envelope.gain.setTargetAtTime(LOUDNESS, time, 0.008);
  envelope.gain.setTargetAtTime(0, time + seconds * HELD_SHARE, 0.02);
  oscillator.connect(envelope).connect(context.destination);
  oscillator.start(time);
  oscillator.stop(time + seconds + 0.1);
  sounding.push(oscillator);
}

export function playTune(notes) {
  stopTune();
  context ??= new AudioContext();
  let time = context.currentTime + 0.02;
  for (const { pitches, seconds } of notes) {
    if (pitches.length) playNote(pitches[0], time, seconds);
    time += seconds;
  }
}

addEventListener("silenced", stopTune);
