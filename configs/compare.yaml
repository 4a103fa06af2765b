baseline: ???
run: ???
format: table
output: null
overwrite: false
