"""How long a state lasts. Durations are whole frames, from 1 to ``longest``."""
