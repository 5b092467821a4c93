"""From any library's table to plain columns: pandas Series of a few simple dtypes."""
