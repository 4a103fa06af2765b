"""The same as ``melodyhmm search``."""

from melodyhmm.cli import run

if __name__ == "__main__":
    run("search")
