// Numbers, times and pitches as the page words them.

const NOTE_NAMES = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"];

export function counted(count, noun, plural = `${noun}s`) {
  return `${count.toLocaleString("en")} ${count === 1 ? noun : plural}`;
}

export const baseName = (file) => file.split("/").pop();

// Writes seconds as 1:23.5, or from one hour on as 1:02:03.5.
export function clock(seconds, decimals = 1) {
  const units = Math.round(seconds * 10 ** decimals);
  const unitsAMinute = 60 * 10 ** decimals;
  const minutes = Math.floor(units / unitsAMinute);
  const rest = ((units % unitsAMinute) / 10 ** decimals).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  if (minutes < 60) return `${minutes}:${rest}`;
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

export const percent = (share) => `${Math.round(100 * share)}%`;

export const pitchClass = (pitch) => NOTE_NAMES[((pitch % 12) + 12) % 12];

export const pitchName = (pitch) => pitchClass(pitch) + (Math.floor(pitch / 12) - 1);

// The server's messages begin in lower case and have no full stop, as on the command line.
export function sentence(message) {
  const startsWithAWord = /^[a-z]+ /.test(message);
  const opened = startsWithAWord ? message[0].toUpperCase() + message.slice(1) : message;
  return /[.?!]$/.test(opened) ? opened : `${opened}.`;
}
