"""Statistical procedures. Each takes a ``Problem`` or a fit, and returns a record."""
