"""`python -m sendonce.proxy` is the `sendonce` command."""

from .cli.main import main

if __name__ == "__main__":
    main()
