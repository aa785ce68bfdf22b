"""``paper``: its set-ups and panels, one trial, and many trials folded into rows."""
