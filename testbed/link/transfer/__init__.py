"""Sending a file, and putting it together again."""
