"""Measures a path through any backend. Knows nothing of modulation."""
