"""`python -m sendonce.proxy` is the `sendonce` command."""

from .cli.entry import sendonce

if __name__ == "__main__":
    sendonce()
