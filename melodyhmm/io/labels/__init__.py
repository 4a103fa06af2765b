"""Label files, in which a person has named stretches of a recording with an editor or a spreadsheet.

``finding.py`` pairs recordings with their label files, and ``telling.py`` tells those from other files. ``reading.py``
reads one, by way of a module for each format. ``marks.py`` and ``owners.py`` store the verdicts that a person gives in
the web page. ``exports.py`` records which label files melodyhmm wrote, so that no others are overwritten.
"""
