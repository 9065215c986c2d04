"""The receiving half of a stream. Start with `pipeline.py`."""
