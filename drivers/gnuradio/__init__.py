"""A GNU Radio flowgraph as a backend. GNU Radio runs in its own process, and is never imported."""
