"""From any library's table to plain columns: dtypes, labels, times and lazy frames."""
