"""Linear algebra on many rows: blocks, the whitening basis, moments and inverses."""
