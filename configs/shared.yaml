# The keys of every command. `melodyhmm COMMAND --help` explains them.
index: auto
device: auto
workers: null
