"""From a formula and a table to design matrices, in training and on new rows."""
