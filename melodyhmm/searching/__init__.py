"""Search a collection for melodies, by passing one table of candidates through a series of stages.

``stages.py`` says what each stage must do, and ``pipeline.py`` runs them in order.
"""
