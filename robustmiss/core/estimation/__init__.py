"""The estimator: w_o and w_c, the tail region, the gate, and the errors they make."""
