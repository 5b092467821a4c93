"""From formulas, frames and arrays to labelled rows of numbers."""
