"""Results for people and programs: tables, JSON, CSV, labels, pictures, excerpts and the HTML report."""
