"""Run ``python -m abcel_models``."""

from .command.run import main

if __name__ == "__main__":
    raise SystemExit(main())
