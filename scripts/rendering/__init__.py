"""Random music, as notes and as sound, for the scripts, the benchmarks and the examples."""
