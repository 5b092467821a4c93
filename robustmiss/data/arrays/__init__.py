"""The design of a model that is built from arrays."""
