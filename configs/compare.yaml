# These are the defaults of `melodyhmm compare`. Run it with --help for an explanation of its keys.
baseline: ???
run: ???
format: table
output: null
overwrite: false
