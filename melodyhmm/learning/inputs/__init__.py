"""What the networks read of a recording: its pitch, its mel spectra, or the user's own features."""
