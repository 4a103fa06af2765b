"""Define the values of ``model=``, in a module or a folder each, and beside them only what several of them share.

A model chooses the stages that turn melodies and parts into scored candidates.
"""
