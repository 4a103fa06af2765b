"""Label files: reading each program's, finding a recording's, and keeping marks and exports from harm."""
