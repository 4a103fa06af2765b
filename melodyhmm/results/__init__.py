"""Private. Hits, and their tables, pictures and reports."""
