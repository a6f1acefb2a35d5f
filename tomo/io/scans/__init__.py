"""X-ray scans, read a few detector rows at a time."""
