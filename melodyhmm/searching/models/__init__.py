"""Define the search models that ``model=`` can name, in a module or a folder each, and what several of them share.

A model chooses the stages that search for melodies in *parts* (recordings, or tracks of written pieces), and that give
scored candidates.
"""
