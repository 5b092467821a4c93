"""The procedures behind ``fit()``: least squares and the GLMs, with their errors."""
