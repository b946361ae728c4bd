"""``python -m monai_blurct`` is ``blurct``."""

from monai_blurct.cli.app import app

if __name__ == "__main__":
    app(prog_name="blurct")
