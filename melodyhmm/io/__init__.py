"""Bytes to values and back: audio, MIDI, typed notes, tables, folders and stored files."""
