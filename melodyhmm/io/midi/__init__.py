"""Standard MIDI Files: their events, what those do to each channel, and the tracks of notes that result."""
