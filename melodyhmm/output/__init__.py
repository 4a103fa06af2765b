"""Results as text, labels, pictures, sounds and pages. ``formats.py`` has the table of all the writers."""
