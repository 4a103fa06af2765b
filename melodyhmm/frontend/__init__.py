"""Private. Samples to observations: pitch trackers, salience, notes and the quantiser."""
