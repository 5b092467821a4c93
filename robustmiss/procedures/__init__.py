"""What is done with a ``Problem``. Each procedure returns a named record."""
