"""Teaching the transcriber. Its network is trained as a labeller's is, with "note" as the only class."""
