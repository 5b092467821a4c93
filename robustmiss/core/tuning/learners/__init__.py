"""The flexible learners of corrections, and the parts that they share."""
