"""A GNU Radio flowgraph as a backend. GNU Radio runs in its own process, and is never imported.

Each capture is a new subscription, so no earlier signal can pass for it. Overflows, dropped
messages and underflows count as a loss: a burst is played again, and a stream has a dropout.
The channel model's resampler is flat only up to a quarter of the rate.
"""
