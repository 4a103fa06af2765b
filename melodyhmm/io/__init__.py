"""Private. Bytes to values and back: audio, MIDI, text and folders."""
