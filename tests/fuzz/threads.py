"""Threads that share an arena, for TSan. `run` starts this: python -m tests.fuzz.threads SECONDS"""

import sys
import time

from tests.protocol.codec.test_arena import share_an_arena

if __name__ == "__main__":
    rounds, deadline = 0, time.monotonic() + float(sys.argv[1])
    while time.monotonic() < deadline:
        share_an_arena(rounds := rounds + 1)
    print(f"DONE: {rounds} rounds of four threads on one arena")
