"""A melody or a class of patterns as a VDHMM over the intervals of a pitch curve."""
