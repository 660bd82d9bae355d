"""``python -m gammapy_basil.cli``, for an environment whose scripts are not on the path."""

from .commands import main

if __name__ == "__main__":
    main(prog_name="gammapy-basil")
