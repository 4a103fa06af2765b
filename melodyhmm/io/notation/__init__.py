"""Scores in ABC, MusicXML and Humdrum kern. Each reader gives bars, and ``playing`` turns those into tracks."""
