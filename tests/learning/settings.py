"""Keys that keep training short, for the tests that are not about what the networks learn."""

# A labeller is made, from one network that has learned next to nothing.
BRIEF = {"steps": 2, "inputs": "pitch", "trainer.learning.frame_networks": 1}
NO_NETWORKS = {"trainer.learning.frame_networks": 0}
BRIEF_VDHMMS = {"trainer.fitting.iterations": 1, "trainer.fitting.prototypes": 1, "trainer.fitting.candidates": 1}


def as_words(settings):
    """Give the keys as they are typed on a command line."""
    return [f"{key}={value}" for key, value in settings.items()]
