"""The sending half of a stream. Start with `pipeline.py`."""
