"""The admin listener: probes, metrics and status."""
