# These are the defaults of `melodyhmm check`. Run it with --help for an explanation of its keys.
device: auto
