"""Run `python train.py --help` for the options."""

from styleseg.cli import main

if __name__ == "__main__":
    raise SystemExit(main("train"))
