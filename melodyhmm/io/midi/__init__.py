"""Standard MIDI Files as events, as tracks of notes, as a melody and as sound."""
