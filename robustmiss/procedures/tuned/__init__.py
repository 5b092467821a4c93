"""Procedures that fit flexible learners on folds."""
