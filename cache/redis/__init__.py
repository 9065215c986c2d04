"""The store in Redis: one server, Sentinel or Cluster."""
