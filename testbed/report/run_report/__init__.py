"""The report on a run folder: one HTML file, and its figures as PDF."""
