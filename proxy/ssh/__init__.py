"""`sendonce ssh`: a link over ssh's pipes, with no daemon.

    caller → near half ══ ssh ══ far half → the command

`near.py` is the half that the user starts, and `far.py` the one that sshd starts. `bootstrap.py`
says how they find each other, and `half.py` what both then do. Every run pays for this package's
imports twice, so the slow ones wait until ssh is on its way.
"""
