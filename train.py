"""The same as ``melodyhmm train``."""

from melodyhmm.cli import run

if __name__ == "__main__":
    run("train")
