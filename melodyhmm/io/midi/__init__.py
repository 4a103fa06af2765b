"""The reader of Standard MIDI Files.

``tracks.parse_midi`` calls the rest in this order. ``events`` parses the bytes and gives each event its time. ``keys``
pairs presses with releases, and ``phantoms`` drops the notes that nobody meant to be heard. ``channels`` plays what is
left as a synthesiser would, with the settings from ``exclusive`` and ``zones``, and ``bends`` turns bent keys into
notes. Last, ``spreading`` joins the channels that are one instrument.
"""
