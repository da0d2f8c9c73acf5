"""The whole job, from a scan to a `Result`, and the studies built on it. Nothing here prints."""
