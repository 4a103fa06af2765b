from melodyhmm.cli import run

run()
