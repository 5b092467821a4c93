"""Summaries: tables and notes, as text, HTML, LaTeX and CSV."""
