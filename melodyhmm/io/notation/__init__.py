"""The readers of scores in ABC, MusicXML and Humdrum kern.

Each gives a ``Score`` of written bars, which ``bars`` defines. ``repeats`` puts those in the order in which they are
played, and ``playing`` turns them into tracks of notes in seconds.
"""
