# Most commands share these keys. `melodyhmm COMMAND --help` explains them.
index: auto
device: auto
workers: null
